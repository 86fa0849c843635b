//! Scripted scenarios for what clients and operators see: failover, bad links, growth and zones.

use std::cell::Cell;

use super::client::{Expected, set};
use super::network::Fate;
use super::rules::is_background;
use super::workload::Workload;
use super::world::World;
use super::{model, scenario, scenario_with, settings, sleep};
use crate::cluster::map::ClusterMap;
use crate::transport::Request;

impl World {
    /// Runs `script` while a client of `node` counts. It may get no error, and no count is lost.
    async fn while_counting(&self, node: usize, script: impl Future<Output = ()>) {
        let (keys, done): (Vec<_>, _) =
            ((0..30).map(|n| format!("counter{n}")).collect(), Cell::new(false));
        self.send(node, &keys.iter().map(|key| set(key, "0")).collect::<Vec<_>>()).await;
        let count = async {
            for round in (1_u32..).take_while(|_| !done.get()) {
                let requests: Vec<_> = keys.iter().map(|key| format!("incr {key} 1")).collect();
                assert_eq!(
                    self.send(node, &requests).await.unwrap(),
                    vec![round.to_string(); keys.len()]
                );
            }
        };
        tokio::join!(biased; count, async { script.await; done.set(true) });
    }
}

#[test]
fn a_client_of_a_surviving_node_sees_no_error_and_exact_counts() {
    scenario(async |world| {
        let script = async {
            for node in 1..4 {
                world.crash(node);
                world.settle().await;
                world.boot(node);
                world.settle().await;
                world.process(node).unwrap().freeze();
                sleep(2000).await;
                world.heal();
                world.settle().await;
            }
            world.cluster(1).unwrap().drain().await.unwrap();
            world.settle().await;
        };
        world.while_counting(0, script).await;
        world
            .until("the records to go", || {
                (0..4).all(|node| world.store(node).completion_bytes() == 0)
            })
            .await;
    });
}

#[test]
fn a_batch_that_is_sent_again_keeps_its_order_and_its_answers() {
    scenario(async |world| {
        let key = world.key_of(0);
        world.set(1, &key, "old").await;
        let mut calls = 0;
        world.filter(move |_, _, request| {
            calls += u32::from(matches!(request, Request::Forward { .. }));
            if matches!(request, Request::Forward { .. }) && calls % 2 == 1 {
                Fate::LoseReply
            } else {
                Fate::Pass
            }
        });
        let requests = [
            format!("get {key}"),
            format!("add {key} 0 0 1\r\nx"),
            format!("gat 0 {key}"),
            format!("delete {key}"),
            format!("get {key}"),
        ];
        let hit = format!("VALUE {key} 0 3\r\nold\r\nEND");
        assert_eq!(
            world.send(1, &requests).await.unwrap(),
            [&hit, "NOT_STORED", &hit, "DELETED", "END"]
        );
    });
}

#[test]
fn a_straggler_has_no_effect_even_where_its_slot_has_been_away() {
    scenario(async |world| {
        let key = world.key_of(0);
        world.set(1, &key, "0").await;
        let mut first = None;
        world.filter(move |_, _, request| match request {
            Request::Forward { patience_ms, .. }
                if *first.get_or_insert(*patience_ms) == *patience_ms =>
            {
                Fate::Straggle
            }
            _ => Fate::Pass,
        });
        assert_eq!(world.ask(1, format!("incr {key} 1")).await, "1");
        world.add_node();
        world.settle().await;
        world.crash(4);
        world.settle().await;
        world.heal();
        sleep(1000).await;
        assert_eq!(world.get(1, &key).await, Ok(Some("1".into())));
    });
}

#[test]
fn a_node_with_a_bad_link_gets_no_healthy_one_evicted() {
    let cuts: [&[(usize, usize)]; 4] =
        [&[(0, 1)], &[(0, 1), (0, 2)], &[(1, 0), (2, 0), (3, 0)], &[(0, 1), (0, 2), (0, 3)]];
    for cut in cuts {
        scenario(async |world| {
            let healthy = [1, 2, 3].map(|node| world.id(node));
            let script = async {
                world.cut(cut.iter().copied());
                sleep(30_000).await;
            };
            world.while_counting(1, script).await;
            assert_eq!([1, 2, 3].map(|node| world.id(node)), healthy);
            world.heal();
            world.settle().await;
        });
    }
}

#[test]
fn a_healthy_cluster_serves_without_the_store_and_a_node_cut_off_from_it_learns_the_map() {
    scenario(async |world| {
        let script = async {
            world.take_store_from(0..4);
            sleep(10_000).await;
            world.heal();
            world.take_store_from([0]);
            let fifth = world.add_node();
            world.settle().await;
            assert_eq!(world.status(0).members[fifth].slots, 819);
        };
        world.while_counting(0, script).await;
    });
}

#[test]
fn either_side_of_a_migration_may_crash_at_any_step() {
    for (delay, donor_crashes) in (0..40).flat_map(|step| [(3 * step, true), (3 * step, false)]) {
        scenario(async |world| {
            let workload = Workload::new(world, 200);
            let script = async {
                sleep(100).await;
                let taker = world.add_node();
                let is_moving = |slot: &&crate::cluster::Placement| !slot.is_settled();
                let mut donor = None;
                while donor.is_none() {
                    sleep(1).await;
                    donor = world.map().slots.iter().find(is_moving).map(|slot| slot.logs[0].log);
                }
                sleep(delay).await;
                let donor = (0..4).find(|&node| Some(world.id(node)) == donor).unwrap();
                world.crash(if donor_crashes { donor } else { taker });
                world.settle().await;
                workload.stopped.set(true);
            };
            tokio::join!(biased; workload.run(false), workload.run(false), script);
            workload.read_all().await;
            model::check(&workload.history.borrow()).unwrap_or_else(|failure| panic!("{failure}"));
        });
    }
}

#[test]
fn a_collection_that_is_prolonged_in_mid_migration_keeps_its_elements() {
    scenario_with(settings(3), async |world| {
        let keys: Vec<_> = (0..200).map(|n| format!("list{n}")).collect();
        let each = async |request: &dyn Fn(&String) -> String| {
            world.send(0, &keys.iter().map(request).collect::<Vec<_>>()).await.unwrap()
        };
        each(&|key| format!("lop insert {key} 0 1 create 0 4 10\r\nx")).await;
        world.filter(|_, _, request| if is_background(request) { Fate::Hold } else { Fate::Pass });
        let taker = world.add_node();
        world
            .until("a move", || {
                world.cluster(taker).is_some() && world.status(taker).members[taker].slots > 0
            })
            .await;
        each(&|key| format!("touch {key} 0")).await;
        sleep(10_000).await;
        world.crash(taker);
        world.heal();
        world.settle().await;
        assert!(
            each(&|key| format!("lop get {key} 0")).await.iter().all(|reply| reply.contains("1 x"))
        );
    });
}

#[test]
fn a_node_is_drained_only_when_no_master_needs_its_replicas() {
    scenario(async |world| {
        let mut expected = Expected::new();
        for node in 0..4 {
            expected.extend(world.fill(node, 400).await);
        }
        world.cluster(3).unwrap().drain().await.unwrap();
        world.until("the drain", || world.status(3).members[3].state == "drained").await;
        // Two more may go with it, disks and all.
        for node in [3, 0, 1] {
            world.crash(node);
            world.set_disk(node, Default::default());
        }
        world.boot(0);
        world.verify(&expected).await;
    });
}

#[test]
fn replicas_avoid_their_masters_zone() {
    scenario_with(
        crate::config::Settings { zone: Some("east".into()), ..settings(3) },
        async |world| {
            world.settings.lock().zone = Some("west".into());
            let west = [world.add_node(), world.add_node()];
            world.settle().await;
            let expected = world.fill(0, 1000).await;
            for node in 0..3 {
                world.crash(node);
                world.set_disk(node, Default::default());
            }
            world.settle().await;
            assert_eq!(world.unreadable(west[0], &expected).await, 0);
        },
    );
}

#[test]
fn status_warns_when_the_survivors_could_not_hold_a_nodes_data() {
    scenario_with(settings(3), async |world| {
        for (count, warnings) in [(1500, 0), (2500, 1)] {
            for node in 0..3 {
                world.fill(node, count).await;
            }
            sleep(500).await;
            assert_eq!(world.status(0).warnings.len(), warnings);
        }
    });
}

#[test]
fn a_takeover_whose_last_step_is_repeated_late_wipes_no_slot_that_has_come_back() {
    scenario_with(settings(5), async |world| {
        // The last to join has the highest slots, and donors give their highest.
        let mut nodes = [0, 1, 2, 3, 4];
        nodes.sort_by_key(|&node| world.id(node));
        let [late, others @ .., last] = nodes;
        let (mut expected, dead) = (world.fill(last, 1000).await, world.id(last));
        world.filter(|_, _, request| if is_background(request) { Fate::Hold } else { Fate::Pass });
        world.crash(last);
        sleep(2000).await;
        world.heal();
        *world.register.fails_after_change.lock() = Some(late);
        world.until("the recovery", || world.map().is_recovered(dead)).await;
        world.boot(last);
        world.settle().await;
        world.write(last, world.keys_of(last, "new").take(1000), &mut expected).await;
        // So that only the late one inherits.
        for node in others {
            let drain =
                |map: &mut ClusterMap| map.alive_mut(world.id(node)).unwrap().draining = true;
            world.cluster(node).unwrap().directory.update(drain).await.unwrap();
        }
        world.crash(last);
        sleep(2000).await;
        world.heal();
        assert_eq!(world.unreadable(late, &expected).await, 0);
    });
}

#[test]
fn a_drain_goes_beyond_even_shares_where_a_node_is_small() {
    scenario_with(crate::config::Settings { replicas: Some(1), ..settings(2) }, async |world| {
        world.settings.lock().memory_limit = "1m".parse().ok();
        world.add_node();
        world.settle().await;
        let mut expected = world.fill(0, 1500).await;
        expected.extend(world.fill(2, 600).await);
        world.cluster(0).unwrap().drain().await.unwrap();
        world.until("the drain", || world.status(0).members[0].state == "drained").await;
        // It stays drained through a wrong verdict.
        world.process(0).unwrap().freeze();
        sleep(3000).await;
        world.heal();
        sleep(3000).await;
        assert_eq!(
            (world.unreadable(1, &expected).await, world.status(1).members[0].slots),
            (0, 0)
        );
    });
}
