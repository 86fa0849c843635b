//! A scripted scenario for each rule in docs/design.md that concerns what operators do.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::client::Expected;
use super::network::Weather;
use super::operator::Images;
use super::world::{World, address_of};
use super::{scenario, scenario_with, settings, sleep};
use crate::cluster::map::{ClusterMap, Placement};
use crate::config::Settings;
use crate::index::Seed;
use crate::sys::Disk;
use crate::sys::test_disk::TestDisk;
use crate::transport::Cause;

const EMPTY: (u64, Bytes) = (0, Bytes::new());

impl World {
    /// Gives every master some new values.
    async fn fill_all(&self, count: usize) -> Expected {
        let mut expected = Expected::new();
        for node in self.running() {
            expected.extend(self.fill(node, count).await);
        }
        expected
    }

    fn crash_all(&self) {
        for node in self.running() {
            self.crash(node);
        }
    }

    fn boot_all(&self) {
        for node in 0..self.nodes() {
            self.boot(node);
        }
    }

    /// The nodes die at once, and come back with empty disks.
    fn lose_disks(&self, nodes: [usize; 2]) {
        for node in nodes {
            self.crash(node);
            self.set_disk(node, TestDisk::default());
        }
        self.boot_all();
    }

    /// Stops every node. Then the store and nodes 0 and 1 go back to `images`, and run by themselves.
    async fn run_two_from_the_past(&self, images: Images) {
        self.crash_all();
        self.replace_store(images.store).await;
        for node in [0, 1] {
            self.set_disk(node, images.disks[node].copy());
            self.boot(node);
        }
        sleep(10_000).await;
    }

    fn forget_progress(&self) {
        for disk in (0..self.nodes()).map(|node| self.disk(node)) {
            for path in disk.list("/data".as_ref()).unwrap() {
                if path
                    .file_stem()
                    .is_some_and(|name| name == "log-progress" || name == "own-progress")
                {
                    disk.remove(&path).unwrap();
                }
            }
        }
    }

    fn replica_files(&self) -> Vec<Vec<std::path::PathBuf>> {
        (0..self.nodes())
            .map(|node| self.disk(node).list("/data/replicas".as_ref()).unwrap())
            .collect()
    }

    /// The kinds of trouble. Every running node must give the very same words for them.
    fn causes(&self) -> BTreeSet<Cause> {
        let statuses: Vec<_> = self.running().into_iter().map(|node| self.status(node)).collect();
        for status in &statuses {
            assert_eq!(status.causes, statuses[0].causes);
            assert_eq!(status.metadata_store, statuses[0].metadata_store);
            assert_eq!(status.state == "ok", status.causes.is_empty());
        }
        statuses[0].causes.iter().map(|trouble| trouble.cause).collect()
    }

    async fn until_ok(&self) {
        self.until("ok", || self.running().into_iter().all(|node| self.is_ok(node))).await;
    }
}

#[test]
fn running_nodes_serve_on_beside_a_wrong_map_and_give_the_right_one_back() {
    scenario(async |world| {
        let backup = world.take_images().store;
        world.add_node();
        world.settle().await;
        let mut other = ClusterMap::new(Seed(7), 3);
        other.advance_beyond(1_000_000, 1);
        let foreign = (1_000_000, other.encode());
        for (contents, word) in [(backup, "older"), (EMPTY, "empty"), (foreign, "foreign")] {
            world.replace_store(contents.clone()).await;
            let expected = world.fill_all(20).await;
            sleep(3000).await;
            assert_eq!(world.causes(), [Cause::MetadataStore].into());
            assert_eq!(world.status(0).metadata_store, word);
            assert!(world.is_ready(0));
            assert_eq!(world.register.value.read(Clone::clone), contents);

            assert!(world.restore_map(1, false).await.unwrap().was_written);
            world.until_ok().await;
            assert!(!world.restore_map(1, false).await.unwrap().was_written);
            world.verify(&expected).await;
        }
    });
}

#[test]
fn the_same_map_in_a_rebuilt_store_allows_a_failover() {
    scenario(async |world| {
        let expected = world.fill_all(20).await;
        world.replace_store((1, world.map().encode())).await;
        world.crash(3);
        world.verify(&expected).await;
    });
}

#[test]
fn starting_nodes_wait_beside_an_older_map_and_touch_nothing() {
    scenario(async |world| {
        world.fill_all(20).await;
        let backup = world.take_images().store;
        world.crash(3);
        world.boot(3);
        world.settle().await;
        let expected = world.fill_all(20).await;
        let used_ids = world.map().next_master;
        world.crash_all();
        world.replace_store(backup.clone()).await;
        let files = world.replica_files();
        for _ in 0..2 {
            world.crash_all();
            world.boot_all();
            sleep(20_000).await;
            assert!((0..4).all(|node| world.cluster(node).is_none()));
        }
        assert_eq!(world.replica_files(), files);
        assert_eq!(world.register.value.read(Clone::clone), backup);

        world.crash(2);
        let refusal = world.restore_map(0, false).await.err().unwrap().to_string();
        assert!(refusal.contains("node-2") && refusal.contains("--force"), "{refusal}");
        world.restore_map(0, true).await.unwrap();
        world.verify(&expected).await;
        world.boot(2);
        world.verify(&expected).await;
        assert!((0..4).all(|node| world.id(node).0 >= used_ids));
    });
}

#[test]
fn a_node_that_knows_no_better_and_starts_first_gives_way_to_the_restored_map() {
    for (is_store_emptied, is_disk_empty) in [(true, true), (false, true), (false, false)] {
        scenario(async |world| {
            let images = world.take_images();
            world.crash(3);
            world.boot(3);
            world.settle().await;
            let expected = world.fill_all(20).await;
            world.crash_all();
            world.replace_store(if is_store_emptied { EMPTY } else { images.store }).await;
            world.set_disk(
                0,
                if is_disk_empty { TestDisk::default() } else { images.disks[0].copy() },
            );
            world.boot(0);
            world.until("its join", || world.cluster(0).is_some()).await;
            world.boot_all();
            sleep(5000).await;
            assert!((1..4).all(|node| world.cluster(node).is_none()));
            world.restore_map(0, false).await.unwrap();
            world.verify(&expected).await;
        });
    }
}

#[test]
fn an_empty_node_does_not_join_by_a_map_that_the_others_know_to_be_old() {
    scenario(async |world| {
        let backup = world.take_images().store;
        world.add_node();
        world.settle().await;
        world.replace_store(backup.clone()).await;
        let newcomer = world.add_node();
        sleep(20_000).await;
        assert!(world.cluster(newcomer).is_none());
        assert_eq!(world.register.value.read(Clone::clone), backup);
        world.restore_map(newcomer, false).await.unwrap();
        world.settle().await;
    });
}

#[test]
fn a_node_without_replicas_still_tells_the_others_that_their_map_is_from_the_past() {
    scenario_with(settings(5), async |world| {
        let images = world.take_images();
        world.crash(4);
        world.boot(4);
        world.settle().await;
        let expected = world.fill_all(20).await;
        world.run_two_from_the_past(images).await;
        world.replace_replicas(4, &TestDisk::default());
        world.boot(4);
        sleep(5000).await;
        assert!(world.cluster(4).is_none());
        assert_eq!(world.unreadable(0, &expected).await, expected.len());
    });
}

#[test]
fn of_two_maps_that_have_both_served_the_operator_chooses_one() {
    scenario_with(settings(5), async |world| {
        let images = world.take_images();
        world.crash(4);
        world.boot(4);
        world.settle().await;
        let expected = world.fill_all(20).await;
        world.run_two_from_the_past(images).await;
        world.boot_all();
        sleep(5000).await;
        assert!((2..5).all(|node| world.cluster(node).is_none()));
        assert_eq!(world.unreadable(0, &expected).await, expected.len());
        assert_eq!(world.status(0).state, "unavailable");
        let refusal = world.restore_map(2, false).await.err().unwrap().to_string();
        assert!(refusal.contains("node-0, node-1") && refusal.contains("--force"), "{refusal}");

        assert_eq!(world.restore_map(2, true).await.unwrap().overruled, ["node-0", "node-1"]);
        sleep(5000).await;
        world.take_store_from([0, 1]);
        sleep(3000).await;
        assert_eq!(world.unreadable(0, &expected).await, expected.len());
        assert!(world.status(0).problems[0].contains("move its replicas/ away"));
        world.heal();
        for node in [0, 1] {
            world.crash(node);
            world.replace_replicas(node, &TestDisk::default());
            world.boot(node);
        }
        world.until("all to join", || (0..5).all(|node| world.cluster(node).is_some())).await;
        sleep(5000).await;
        // Two disks are gone, so some slots may be too. Those that are served must be right.
        world.unreadable(2, &expected).await;
        assert!((0..5).all(|node| world.status(node).metadata_store == "ok"));
    });
}

#[test]
fn a_head_from_a_disk_of_the_past_is_overruled_by_a_later_one() {
    // In the second round no node remembers how far the log came, so only its replicas can tell.
    for forgets_progress in [false, true] {
        scenario_with(settings(3), async |world| {
            let mut expected = Expected::new();
            world.write(2, world.keys_of(2, "hot").take(50), &mut expected).await;
            let image = world.disk(1).copy();
            let old_head = world.replicas(world.id(2)).last().unwrap().0;
            while world.replicas(world.id(2)).iter().any(|file| file.0 == old_head) {
                world.churn(2, 1, &mut expected).await;
            }
            world.crash_all();
            world.set_disk(1, image);
            if forgets_progress {
                world.forget_progress();
            }
            world.boot_all();
            world.verify(&expected).await;
        });
    }
}

#[test]
fn where_only_a_disk_of_the_past_has_the_head_its_slots_give_errors() {
    scenario_with(settings(3), async |world| {
        world.fill(2, 10).await;
        let image = world.disk(1).copy();
        // No heartbeat has told of these yet.
        let expected = world.fill(2, 10).await;
        world.crash_all();
        world.set_disk(1, image);
        world.boot(1);
        world.boot(2);
        sleep(15_000).await;
        assert_eq!(world.unreadable(2, &expected).await, expected.len());
        assert!(world.causes().contains(&Cause::StuckSlots));
        world.boot(0);
        world.verify(&expected).await;
    });
}

#[test]
fn nodes_can_be_replaced_as_fast_as_they_become_ready() {
    scenario_with(settings(3), async |world| {
        let expected = world.fill_all(1000).await;
        *world.network.weather.lock() = Weather { bandwidth: 1000, ..Weather::default() };
        world.replace_nodes(&[0, 1, 2]).await;
        // It is safe to lose two more at that very moment.
        world.lose_disks([0, 1]);
        world.heal();
        world.verify(&expected).await;
    });
}

#[test]
fn a_shortage_of_replicas_is_not_ok_but_leaves_the_nodes_ready() {
    scenario_with(settings(3), async |world| {
        world.fill_all(20).await;
        world.until_ok().await;
        world.crash(2);
        world.settle().await;
        sleep(500).await;
        assert_eq!(world.causes(), [Cause::TooFewNodes, Cause::MissingReplicas].into());
        assert!(world.is_ready(0) && world.is_ready(1));
        // No more can be asked of two nodes.
        world.crash(1);
        world.boot(1);
        world.until("it to be ready", || world.is_ready(1)).await;
    });
}

#[test]
fn every_node_names_a_store_that_is_full_or_away_and_the_masters_that_wait_for_it() {
    scenario_with(settings(3), async |world| {
        *world.register.is_full.lock() = true;
        sleep(3000).await;
        assert_eq!(world.causes(), [Cause::MetadataStore].into());
        assert_eq!(world.status(0).metadata_store, "full");
        *world.register.is_full.lock() = false;
        world.until_ok().await;

        world.take_store_from([1]);
        sleep(3000).await;
        assert_eq!(world.causes(), [Cause::MetadataStore].into());
        assert_eq!(world.status(0).metadata_store, "unreachable");

        world.take_store_from([0]);
        world.crash(2);
        sleep(5000).await;
        assert!(world.causes().is_superset(&[Cause::SilentNode, Cause::UnrecordedEpoch].into()));
        world.heal();
        world.boot(2);
        world.until_ok().await;
    });
}

#[test]
fn replicas_that_are_removed_under_a_running_node_are_made_again() {
    scenario_with(settings(3), async |world| {
        let expected = world.fill_all(300).await;
        world.replace_replicas(1, &TestDisk::default());
        sleep(1300).await;
        world.until_ok().await;
        world.lose_disks([0, 2]);
        world.verify(&expected).await;
    });
}

#[test]
fn nodes_from_the_past_serve_nothing_once_a_newer_one_has_called() {
    scenario_with(Settings { cold_start_wait_ms: Some(60_000), ..settings(3) }, async |world| {
        world.fill_all(20).await;
        let images = world.take_images();
        world.crash(2);
        world.boot(2);
        world.settle().await;
        let expected = world.fill_all(20).await;
        world.run_two_from_the_past(images).await;
        world.boot(2);
        sleep(100_000).await;
        assert_eq!(world.status(0).metadata_store, "diverged");
        assert_eq!(world.unreadable(0, &expected).await, expected.len());
    });
}

#[test]
fn the_map_can_be_restored_through_a_new_node_that_knows_only_an_empty_store() {
    scenario(async |world| {
        let expected = world.fill_all(20).await;
        world.replace_store(EMPTY).await;
        let newcomers = [world.add_node(), world.add_node()];
        sleep(3000).await;
        // It has replicas of the cluster that the two have begun.
        world.crash(newcomers[1]);
        assert!(world.restore_map(newcomers[0], false).await.unwrap().was_written);
        world.boot(newcomers[1]);
        world.verify(&expected).await;
    });
}

#[test]
fn the_map_exposes_a_log_that_ends_before_slots_came_back_to_it() {
    scenario_with(settings(3), async |world| {
        let image = world.disk(1).copy();
        let master = world.id(2);
        let added = world.add_node();
        world.settle().await;
        world.crash(added);
        world.settle().await;
        let expected = world.fill(2, 50).await;
        let has_come_back = |slot: &Placement| slot.tenure(master).is_some_and(|it| it.since.0 > 0);
        assert!(world.map().slots.iter().any(has_come_back));

        world.crash_all();
        world.set_disk(1, image);
        world.forget_progress();
        // Without this, the epoch that the lost backup has caused would be evidence too.
        let mut map = world.map();
        map.member_mut(master).unwrap().epoch = 0;
        map.advance(1);
        world.replace_store((1, map.encode())).await;
        world.boot(1);
        world.boot(2);
        sleep(15_000).await;
        assert_eq!(world.unreadable(2, &expected).await, expected.len());
    });
}

#[test]
fn a_node_that_is_stopping_is_a_cause() {
    scenario(async |world| {
        world.until_ok().await;
        world.cluster(3).unwrap().announce_stop();
        sleep(300).await;
        assert_eq!(world.causes(), [Cause::StoppingNode].into());
    });
}

#[test]
fn a_closed_replica_that_is_replaced_by_an_earlier_state_is_made_again() {
    scenario_with(settings(3), async |world| {
        let image = world.disk(1).copy();
        let expected = world.fill_all(300).await;
        for path in image.list("/data/replicas".as_ref()).unwrap() {
            let len = image.open(&path).unwrap().len().unwrap();
            world.disk(1).edit(&path, |bytes| bytes.truncate(len as usize));
        }
        sleep(1300).await;
        world.until_ok().await;
        world.lose_disks([0, 2]);
        world.verify(&expected).await;
    });
}

#[test]
fn a_forced_restore_lets_nodes_from_the_past_serve_again() {
    scenario_with(settings(3), async |world| {
        let expected = world.fill_all(20).await;
        let images = world.take_images();
        world.crash(2);
        world.boot(2);
        world.settle().await;
        world.run_two_from_the_past(images).await;
        // More nodes have called than a node remembers.
        for (node, host) in (0..2).flat_map(|node| (2..50).map(move |host| (node, host))) {
            let caller = ([127, 0, 0, host], address_of(0).port()).into();
            world.cluster(node).unwrap().kept.remember_caller(caller);
        }
        world.boot(2);
        sleep(1000).await;
        assert_eq!(world.unreadable(0, &expected).await, expected.len());

        assert_eq!(world.restore_map(0, true).await.unwrap().overruled, ["node-2"]);
        sleep(1000).await;
        assert_eq!(world.unreadable(0, &expected).await, 0);
        assert!(world.cluster(2).is_none());
    });
}

#[test]
fn nobody_who_asks_is_told_ok_after_a_death_or_a_loss_that_a_member_knows_of() {
    scenario(async |world| {
        let is_told_ok = async || {
            world.cluster(0).unwrap().call_roll().await;
            world.is_ok(0)
        };
        world.fill_all(300).await;
        world.until_ok().await;
        assert!(is_told_ok().await);

        world.replace_replicas(1, &TestDisk::default());
        world.cluster(1).unwrap().backup.check_disk(0).await;
        assert!(!is_told_ok().await);

        world.until_ok().await;
        world.crash(3);
        assert!(world.is_ok(0) && !is_told_ok().await);
    });
}

#[test]
fn the_replicas_on_a_drained_node_may_be_removed() {
    scenario(async |world| {
        world.fill_all(300).await;
        world.cluster(3).unwrap().drain().await.unwrap();
        let is_drained = || world.status(3).members[3].state == "drained";
        world.until("the drain", is_drained).await;
        world.replace_replicas(3, &TestDisk::default());
        sleep(1300).await;
        world.until_ok().await;
    });
}
