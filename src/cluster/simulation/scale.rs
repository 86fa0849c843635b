//! A model of large clusters: background traffic, and the time to recover one master.
//!
//! A message takes up to 1 ms, and a piece of disk work up to 2 ms. Segments and links are both a
//! 64th of their real size, so the master stands for one with 200 MB on links of 10 Gbit/s.

use tokio::time::Instant;

use super::network::Weather;
use super::{settings, simulate, sleep};

const SEGMENTS: usize = 24;

#[test]
#[ignore = "a benchmark; see scripts/simulate"]
fn background_messages_and_recovery_time() {
    println!(
        "| Nodes | Calls by each node, a second | Map | All served after | All loaded after |\n|---|---|---|---|---|"
    );
    for nodes in [10, 50, 200] {
        simulate(1, settings(nodes), async |world| {
            let (expected, dead) = (world.fill(0, SEGMENTS * 125).await, world.id(0));
            world.settle().await;
            let before = *world.network.calls.lock();
            sleep(1000).await;
            let calls = (*world.network.calls.lock() - before) / nodes as u64;
            let map_len = world.register.value.read(|(_, value)| value.len());

            *world.network.weather.lock() =
                Weather { bandwidth: 1_250_000 / 64, ..Weather::default() };
            let crashed = Instant::now();
            world.crash(0);
            world.until("its death", || !world.map().is_alive(dead)).await;
            world.until("serving", || world.map().runs().all(|(slot, _)| slot.serving)).await;
            let served = crashed.elapsed();
            world.until("loading", || world.map().is_recovered(dead)).await;
            println!(
                "| {nodes} | {calls} | {} kB | {served:.2?} | {:.2?} |",
                map_len / 1000,
                crashed.elapsed()
            );
            world.verify(&expected).await;
        });
    }
}
