//! A whole cluster in one thread: the real members, on a simulated clock, disk, network and
//! metadata store. A seed decides everything, so any run can be repeated.

mod client;
mod faults;
mod half_closed;
mod metadata;
#[path = "../../../tests/history/model.rs"]
mod model;
mod network;
mod operations;
mod operator;
mod process;
mod random;
mod rules;
mod scale;
mod scenarios;
mod workload;
mod world;

use std::time::Duration;

use futures_util::FutureExt;

use crate::config::Settings;
use world::World;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

async fn sleep(millis: u64) {
    tokio::time::sleep(ms(millis)).await;
}

/// Small segments and little memory, so that both cleaners run.
fn settings(nodes: usize) -> Settings {
    Settings {
        memory_limit: "4m".parse().ok(),
        segment_size: "128k".parse().ok(),
        initial_nodes: Some(nodes),
        ..Settings::default()
    }
}

/// Runs a script on four nodes, with a fresh seed or that of RAMLOG_SIM_SEED.
fn scenario(script: impl AsyncFnOnce(&World)) {
    scenario_with(settings(4), script);
}

fn scenario_with(settings: Settings, script: impl AsyncFnOnce(&World)) {
    let seed = random::seeds().start;
    println!("repeat with RAMLOG_SIM_SEED={seed}");
    simulate(seed, settings, script);
}

/// Whether no reply comes for a while. One may come later.
async fn hangs(reply: &mut (impl Future + Unpin)) -> bool {
    sleep(200).await;
    reply.now_or_never().is_none()
}

/// Starts the initial nodes, and runs `script` once they have settled.
fn simulate<T>(seed: u64, settings: Settings, script: impl AsyncFnOnce(&World) -> T) -> T {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.unwrap().block_on(async {
        let _logging = world::log_if_asked();
        let nodes = settings.initial_nodes.unwrap();
        let world = World::new(seed, settings);
        (0..nodes).for_each(|_| _ = world.add_node());
        let run = async {
            world.settle().await;
            script(&world).await
        };
        let result = world.panicked.run_until_cancelled(run).await;
        world.heal();
        world.running().into_iter().for_each(|node| world.crash(node));
        result.filter(|_| !world.panicked.is_cancelled()).expect("no node panics")
    })
}
