//! The parts of a master, with no network: `cargo bench --features internals`.

use std::time::{Duration, Instant};

use criterion::{BatchSize, Criterion, SamplingMode, Throughput, criterion_group, criterion_main};
use ramlog::internals::{BATCH, Engine, parse};

const KEYS: u64 = 1_000_000;

fn time(work: impl FnOnce()) -> Duration {
    let started = Instant::now();
    work();
    started.elapsed()
}

fn log_and_index(criterion: &mut Criterion) {
    let engine = Engine::filled(256, KEYS);
    let (_cleaners, mut group) = (engine.with_cleaners(), criterion.benchmark_group("parts"));
    group.throughput(Throughput::Elements(1));
    group.bench_function("log append", |bench| {
        bench.iter_custom(|count| time(|| engine.append(count)))
    });
    group.bench_function("index lookup", |bench| {
        bench.iter_custom(|count| time(|| engine.look_up(count)))
    });
}

fn parser(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("parser");
    group.throughput(Throughput::Elements(BATCH as u64));
    let set = format!("set 0123456789abcdef 0 0 100\r\n{}\r\n", "v".repeat(100));
    for request in ["get 0123456789abcdef\r\n", "mg 0123456789abcdef v f\r\n", &set] {
        let mut input = request.repeat(BATCH).into_bytes();
        group.bench_function(request[..3].trim(), |bench| {
            bench.iter_custom(|batches| time(|| assert_eq!(parse(&mut input, batches), BATCH)));
        });
    }
}

fn cleaner(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("cleaner");
    group
        .sampling_mode(SamplingMode::Flat)
        .sample_size(10)
        .throughput(Throughput::Bytes(132 * KEYS));
    let dirty = || {
        let engine = Engine::filled(512, KEYS);
        engine.make_garbage();
        engine
    };
    for threads in [1, 2] {
        group.bench_function(format!("{threads} threads"), |bench| {
            bench.iter_batched_ref(dirty, |engine| engine.clean(threads), BatchSize::PerIteration);
        });
    }
}

fn commands(criterion: &mut Criterion) {
    let engine = Engine::filled(512, KEYS);
    let (_cleaners, mut group) = (engine.with_cleaners(), criterion.benchmark_group("engine"));
    for (name, writes, threads) in
        [("get", false, 1), ("get", false, 2), ("set", true, 1), ("set", true, 2)]
    {
        let run = |count| {
            std::thread::scope(|scope| {
                let engine = &engine;
                (0..threads)
                    .for_each(|_| _ = scope.spawn(move || engine.run_random(writes, count)));
            })
        };
        group.throughput(Throughput::Elements(threads));
        group.bench_function(format!("{name}, {threads} threads"), |bench| {
            bench.iter_custom(|count| time(|| run(count)))
        });
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(20).warm_up_time(Duration::from_secs(1)).measurement_time(Duration::from_secs(2));
    targets = log_and_index, parser, commands, cleaner
}
criterion_main!(benches);
