//! A scripted scenario for each rule in docs/design.md that concerns a cluster.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::client::{Expected, set};
use super::metadata::Handle;
use super::network::Fate;
use super::world::World;
use super::{hangs, scenario, scenario_with, settings, sleep};
use crate::cluster::allow_salvage;
use crate::config::{Durability, Settings};
use crate::sys::Disk;
use crate::transport::{Part, Request, Write};

impl World {
    /// Gives `fate` to the writes of node 0's log that `picks` does.
    fn filter_writes(
        &self,
        fate: Fate,
        mut picks: impl FnMut(usize, &Write) -> bool + Send + 'static,
    ) {
        self.filter(move |from, to, request| match request {
            Request::Write { write, .. } if from == 0 && picks(to, write) => fate,
            _ => Fate::Pass,
        });
    }

    /// The nodes that hold the open head of `node`.
    fn head_backups(&self, node: usize) -> Vec<usize> {
        let replicas = self.replicas(self.id(node));
        let head = replicas[replicas.len() - 1].0;
        replicas.iter().filter(|replica| replica.0 == head).map(|replica| replica.1).collect()
    }

    /// Crashes `node`. Whatever it had sent and is held up never arrives in time.
    async fn lose(&self, node: usize) {
        let id = self.id(node);
        self.crash(node);
        self.until("its recovery", || self.map().is_recovered(id)).await;
        self.heal();
    }

    fn cleanings(&self, node: usize) -> [u64; 2] {
        let stats = &self.store(node).cleaner.stats;
        [stats.compactions.load(Relaxed), stats.combined_cleanings.load(Relaxed)]
    }
}

/// Survivors and side segments go whole, in one write.
fn is_whole_segment(write: &Write) -> bool {
    write.offset == 0 && write.close
}

/// Writes more than a segment to node 0, up to the first write that gets no answer. Returns the
/// writes that were acknowledged.
pub(super) async fn write_until_held(world: &World) -> Expected {
    let mut expected = Expected::new();
    let value = "v".repeat(10_000);
    for key in world.keys_of(0, "key").take(20) {
        if hangs(&mut world.ask(0, set(&key, &value))).await {
            return expected;
        }
        expected.insert(key, Some(value.clone()));
    }
    panic!("no write was held up");
}

#[test]
fn no_reply_reveals_what_a_crash_could_undo() {
    scenario(async |world| {
        let [old, changed, deleted] =
            world.fill(0, 3).await.into_keys().collect::<Vec<_>>().try_into().unwrap();
        world.filter_writes(Fate::Hold, |_, _| true);
        let mut writes =
            [world.ask(0, set(&changed, "new")), world.ask(0, format!("delete {deleted}"))];
        assert!(hangs(&mut writes[0]).await && hangs(&mut writes[1]).await);
        for request in [
            format!("get {changed}"),
            format!("get {deleted}"),
            format!("add {changed} 0 0 1\r\nx"),
            format!("replace {deleted} 0 0 1\r\nx"),
        ] {
            assert!(hangs(&mut world.ask(0, request.clone())).await, "{request}");
        }
        assert!(!hangs(&mut world.ask(1, format!("get {old}"))).await);
    });
}

#[test]
fn versions_rise_past_a_lost_tail_and_through_a_migration() {
    scenario_with(Settings { durability: Some(Durability::Async), ..settings(4) }, async |world| {
        let key = world.key_of(0);
        let renew = async |node| {
            world.set(node, &key, "v").await;
            world
                .ask(node, format!("gets {key}"))
                .await
                .split_whitespace()
                .nth(4)
                .unwrap()
                .parse::<u64>()
                .unwrap()
        };
        world.filter_writes(Fate::Hold, |_, _| true);
        world.fill(0, 100).await;
        let lost = renew(0).await;
        world.lose(0).await;
        assert_eq!(world.get(1, &key).await, Ok(None));
        let recovered = renew(1).await;
        world.boot(0);
        world.settle().await;
        world.cluster(world.master_of(&key)).unwrap().drain().await.unwrap();
        world.settle().await;
        assert!(lost < recovered && recovered < renew(1).await);
    });
}

#[test]
fn a_write_and_its_record_survive_together_or_not_at_all() {
    for torn in [0, 1] {
        scenario(async |world| {
            let (key, backups) = (world.key_of(0), world.head_backups(0));
            let router = (1..4).find(|node| !backups.contains(node)).unwrap();
            world.set(router, &key, "10").await;
            let header = |(_, node, path): &(u64, usize, PathBuf)| {
                world.disk(*node).open(path).unwrap().read(0, 64, &mut Vec::new()).unwrap().to_vec()
            };
            let before: Vec<_> =
                world.replicas(world.id(0)).into_iter().map(|file| (header(&file), file)).collect();
            world.filter_writes(Fate::HoldReply, |_, _| true);
            let mut incr = world.ask(router, format!("incr {key} 1"));
            assert!(hangs(&mut incr).await);
            // As if the backups had been cut off in mid-write.
            let id = world.id(0);
            world.crash(0);
            backups.iter().for_each(|&node| world.crash(node));
            for (header, (_, node, path)) in before {
                world.disk(node).edit(&path, |bytes| {
                    bytes[..64].copy_from_slice(&header);
                    bytes.truncate(bytes.len() - torn);
                });
            }
            backups.iter().for_each(|&node| world.boot(node));
            world.until("its recovery", || world.map().is_recovered(id)).await;
            assert_eq!(
                (incr.await, world.get(router, &key).await),
                ("11".into(), Ok(Some("11".into())))
            );
        });
    }
}

#[test]
fn a_tombstone_outlives_the_segment_that_it_names() {
    scenario(async |world| {
        let mut expected = world.fill(0, 2200).await;
        // So few that their segments are not worth cleaning, while the tombstones' segment is.
        let doomed: Vec<_> = expected.keys().step_by(200).cloned().collect();
        let hot: Vec<_> = world.keys_of(0, "hot").take(50).collect();
        let head = world.store(0).log.appender().start_afresh().unwrap().0;
        world.delete(0, doomed, &mut expected).await;
        let mut rounds = 0..300;
        while world.replicas(world.id(0)).iter().any(|file| file.0 == head) {
            rounds.next().expect("the tombstones' segment is cleaned");
            world.write(0, hot.clone(), &mut expected).await;
        }
        world.lose(0).await;
        world.verify(&expected).await;
    });
}

#[test]
fn the_cleaner_moves_only_what_the_index_points_at() {
    scenario(async |world| {
        let mut expected = world.fill(0, 2200).await;
        for round in 2..8 {
            let keys: Vec<_> = expected.keys().step_by(round).cloned().collect();
            world.write(0, keys, &mut expected).await;
        }
        assert!(world.cleanings(0)[0] > 0);
        world.verify(&expected).await;
        world.lose(0).await;
        world.verify(&expected).await;
    });
}

#[test]
fn memory_is_reused_only_after_its_readers_have_left() {
    scenario(async |world| {
        let mut expected = world.fill(0, 2200).await;
        // The first that is rewritten, so that its segment is among the first to be cleaned.
        let (store, key) = (world.store(0), world.keys_of(0, "cold").next().unwrap());
        let ((entered, has_entered), (done, is_done)) =
            (std::sync::mpsc::channel(), std::sync::mpsc::channel::<()>());
        // A reader has no await, so it needs a thread. It stays until the cleaner waits for it.
        let reader = std::thread::spawn(move || {
            let (pinned, arena) = (crossbeam_epoch::pin(), store.log.arena());
            let find = |at| Some((at, arena.header_if_key(at, key.as_bytes(), &mut Vec::new())?));
            let (_, (at, header)) =
                store.index.find(store.index.seed().hash(key.as_bytes()), &pinned, find).unwrap();
            let read = || arena.view(at, 0..header.len(), &mut Vec::new()).to_vec();
            let before = read();
            entered.send(()).unwrap();
            while before == read() && is_done.recv_timeout(super::ms(300)).is_ok() {}
            before == read()
        });
        has_entered.recv().unwrap();
        for _ in 0..3 {
            for keys in world.keys_of(0, "cold").take(2200).collect::<Vec<_>>().chunks(50) {
                world.write(0, keys.to_vec(), &mut expected).await;
                let _ = done.send(());
            }
        }
        drop(done);
        assert!(reader.join().unwrap() && world.cleanings(0) != [0; 2]);
    });
}

#[test]
fn replicas_stay_until_their_survivors_are_durable() {
    scenario(async |world| {
        let mut expected = Expected::new();
        world.filter_writes(Fate::Hold, |_, write| is_whole_segment(write));
        // Each segment gets a few keys that stay.
        let mut cold = world.keys_of(0, "cold");
        while world.cleanings(0)[1] == 0 {
            world
                .write(
                    0,
                    cold.by_ref().take(2).chain(world.keys_of(0, "hot").take(50)),
                    &mut expected,
                )
                .await;
        }
        world.write(0, world.keys_of(0, "hot").take(200), &mut expected).await;
        sleep(500).await;
        world.lose(0).await;
        world.verify(&expected).await;
    });
}

#[test]
fn a_full_master_goes_on_cleaning() {
    scenario(async |world| {
        let (mut expected, value) = (Expected::new(), "v".repeat(1000));
        for key in world.keys_of(0, "key") {
            if world.ask(0, set(&key, &value)).await != "STORED" {
                break;
            }
            expected.insert(key, Some(value.clone()));
        }
        let mut keys: Vec<_> = expected.keys().cloned().collect();
        world.fork().shuffle(&mut keys);
        world.delete(1, keys.split_off(keys.len() - 30), &mut expected).await;
        world.write(0, keys, &mut expected).await;
        world.verify(&expected).await;
    });
}

#[test]
fn a_head_is_closed_after_the_next_opens_and_before_that_takes_data() {
    for holds_close in [false, true] {
        scenario(async |world| {
            let held = Arc::new(Mutex::new(false));
            let seen = held.clone();
            world.filter_writes(Fate::Hold, move |_, write| {
                let holds = if holds_close { write.close } else { write.offset == 0 };
                *seen.lock() |= holds;
                holds
            });
            let expected = write_until_held(world).await;
            assert!(*held.lock());
            world.lose(0).await;
            world.verify(&expected).await;
        });
    }
}

#[test]
fn a_head_that_lost_a_backup_is_never_taken_from_that_backup() {
    scenario_with(settings(5), async |world| {
        let mut expected = world.fill(0, 10).await;
        let stale = world.head_backups(0)[0];
        world.crash(stale);
        let keys: Vec<_> = expected.keys().cloned().collect();
        world.write(0, keys, &mut expected).await;
        let mut current = world.head_backups(0);
        current.retain(|&node| node != stale);
        [0].iter().chain(&current).for_each(|&node| world.crash(node));
        world.boot(stale);
        sleep(10_000).await;
        assert_eq!(world.unreadable(stale, &expected).await, expected.len());
        current.iter().for_each(|&node| world.boot(node));
        world.verify(&expected).await;
    });
}

#[test]
fn backups_keep_everything_through_an_outage_and_for_a_node_that_comes_back_empty() {
    scenario(async |world| {
        let expected = world.fill(0, 500).await;
        world.take_store_from(0..4);
        world.crash(0);
        world.set_disk(0, Default::default());
        sleep(30_000).await;
        world.boot(0);
        world.filter(|_, _, request| {
            if matches!(request, Request::Fetch { .. }) { Fate::Hold } else { Fate::Pass }
        });
        world.register.away_for.lock().clear();
        sleep(3000).await;
        world.heal();
        world.verify(&expected).await;
    });
}

#[test]
fn a_listed_segment_without_a_copy_gives_errors_until_one_appears() {
    // A backup that restarts no longer lists the file. One that runs on finds out when it reads.
    for restarts in [false, true] {
        scenario(async |world| {
            let expected = world.fill(0, 500).await;
            world.settle().await;
            let first: Vec<_> =
                world.replicas(world.id(0)).into_iter().filter(|file| file.0 == 1).collect();
            world.crash(0);
            for (_, node, path) in &first {
                world.disk(*node).rename(path, &path.with_extension("away")).unwrap();
                if restarts {
                    world.crash(*node);
                    world.boot(*node);
                }
            }
            sleep(5000).await;
            assert_eq!(world.unreadable(1, &expected).await, expected.len());
            assert!(
                (1..4)
                    .flat_map(|node| world.status(node).problems)
                    .any(|problem| problem.contains("good copy of segment 1"))
            );
            let (_, node, path) = &first[0];
            world.disk(*node).rename(&path.with_extension("away"), path).unwrap();
            world.verify(&expected).await;
        });
    }
}

#[test]
fn the_next_head_is_not_taken_for_the_end_while_the_heads_backups_are_away() {
    scenario_with(settings(6), async |world| {
        let backups = world.head_backups(0);
        world.filter_writes(Fate::Hold, |_, write| write.close);
        let expected = write_until_held(world).await;
        [0].iter().chain(&backups).for_each(|&node| world.crash(node));
        sleep(3000).await;
        backups.iter().for_each(|&node| world.boot(node));
        world.verify(&expected).await;
    });
}

#[test]
fn damaged_bytes_are_neither_replayed_nor_served() {
    for copy in [0, 1] {
        scenario(async |world| {
            let expected = world.fill(0, 500).await;
            world.settle().await;
            for (_, node, path) in world.replicas(world.id(0)).into_iter().skip(copy).step_by(2) {
                world.disk(node).edit(&path, |bytes| bytes[700] ^= 1);
            }
            world.filter(
                |_, _, request| if is_background(request) { Fate::Hold } else { Fate::Pass },
            );
            world.crash(0);
            // Half by demand, and the others in the background.
            let half = expected.clone().into_iter().step_by(2).collect();
            assert_eq!(world.unreadable(1, &half).await, 0);
            world.heal();
            world.verify(&expected).await;
        });
    }
}

#[test]
fn nothing_returns_from_an_earlier_ownership() {
    scenario(async |world| {
        let mut expected = world.fill(0, 300).await;
        let fifth = world.add_node();
        world.settle().await;
        let moved: Vec<_> =
            expected.keys().filter(|key| world.master_of(key) == fifth).cloned().collect();
        world.delete(0, moved.clone(), &mut expected).await;
        // Until some of the slots have come back.
        world.lose(fifth).await;
        for node in [3, 2, 1] {
            if moved.iter().all(|key| world.master_of(key) != 0) {
                world.lose(node).await;
                world.boot(node);
                world.settle().await;
            }
        }
        assert!(moved.iter().any(|key| world.master_of(key) == 0));
        world.lose(0).await;
        world.verify(&expected).await;
    });
}

#[test]
fn a_dead_masters_replicas_stay_until_its_successors_logs_are_durable() {
    scenario_with(settings(5), async |world| {
        let (expected, dead) = (world.fill(0, 300).await, world.id(0));
        world.filter(|from, _, request| match request {
            Request::Write { write, .. } if from == 1 && is_whole_segment(write) => Fate::Hold,
            _ => Fate::Pass,
        });
        world.crash(0);
        sleep(5000).await;
        assert!(!world.replicas(dead).is_empty());
        world.lose(1).await;
        world.verify(&expected).await;
        world
            .until("the replicas to go", || world.replicas(dead).iter().all(|file| file.1 == 1))
            .await;
    });
}

#[test]
fn a_master_that_is_presumed_dead_neither_reads_nor_writes() {
    // The others' timeout is short, so only the wait for its lease keeps them from serving too soon.
    scenario_with(Settings { failure_timeout_ms: Some(100), ..settings(3) }, async |world| {
        world.settings.lock().failure_timeout_ms = Some(2000);
        let slow = world.add_node();
        world.settle().await;
        let key = world.key_of(slow);
        world.set(1, &key, "old").await;
        world.partition(&[slow]);
        world.take_store_from([slow]);
        let write = world.ask(slow, set(&world.keys_of(slow, "other").next().unwrap(), "lost"));
        world.set(1, &key, "new").await;
        assert!(world.get(slow, &key).await.is_err());
        assert!(write.await.starts_with("SERVER_ERROR"));
        world.heal();
        world.verify(&Expected::from([(key, Some("new".into()))])).await;
    });
}

#[test]
fn a_flush_applies_once_and_follows_its_slots() {
    scenario(async |world| {
        let mut expected: Expected =
            world.fill(0, 100).await.into_keys().map(|key| (key, None)).collect();
        // It is sent again and again, to node 0 and then to its successors.
        world.filter(|_, to, request| {
            if to == 0 && matches!(request, Request::Flush { .. }) {
                Fate::LoseReply
            } else {
                Fate::Pass
            }
        });
        let flush = world.ask(1, "flush_all");
        sleep(100).await;
        world.write(0, world.keys_of(0, "new").take(100), &mut expected).await;
        world.lose(0).await;
        assert_eq!(flush.await, "OK");
        world.verify(&expected).await;

        assert_eq!(world.ask(1, "flush_all 20").await, "OK");
        world.boot(0);
        world.verify(&expected).await;
        sleep(22_000).await;
        world.verify(&expected.into_keys().map(|key| (key, None)).collect()).await;
    });
}

#[test]
fn a_flush_outlasts_the_salvage_of_a_later_log() {
    scenario(async |world| {
        let flushed: Expected = world.fill(0, 100).await.into_keys().map(|it| (it, None)).collect();
        assert_eq!(world.ask(0, "flush_all").await, "OK");
        world.filter(|_, _, request| if is_background(request) { Fate::Hold } else { Fate::Pass });
        world.crash(0);
        assert_eq!(world.unreadable(2, &flushed).await, 0);

        let successor = world.id(1);
        world.crash(1);
        for (_, node, path) in world.replicas(successor) {
            world.disk(node).remove(&path).unwrap();
        }
        sleep(3000).await;
        world.heal();
        allow_salvage(Arc::new(Handle(world.downgrade(), 2))).await.unwrap();
        world.verify(&flushed).await;
    });
}

pub fn is_background(request: &Request) -> bool {
    matches!(
        request,
        Request::Fetch { part: Part::Entries { .. }, .. }
            | Request::Borrow { loan: crate::transport::Loan::Items { .. }, .. }
    )
}

#[test]
fn a_second_recovery_replays_every_log_of_a_slot_that_was_served_while_loading() {
    scenario_with(settings(5), async |world| {
        let (mut expected, dead) = (world.fill(0, 2000).await, world.id(0));
        world.filter(|_, _, request| if is_background(request) { Fate::Hold } else { Fate::Pass });
        world.crash(0);
        assert_eq!(world.unreadable(2, &expected).await, 0);
        let taken: Vec<_> =
            expected.keys().filter(|key| world.master_of(key) == 1).cloned().collect();
        let (rewritten, deleted) = taken.split_at(20);
        world.write(2, rewritten.to_vec(), &mut expected).await;
        world.delete(2, deleted.to_vec(), &mut expected).await;
        // The side segments are cleaned away, and then the segments with their tombstones.
        world.churn(1, 6, &mut expected).await;
        assert!(world.cleanings(1)[1] > 0 && world.map().needs_log(dead));
        world.crash(1);
        world.heal();
        world.verify(&expected).await;
    });
}

#[test]
fn a_backup_that_hangs_while_it_extends_its_head_does_not_stop_the_recovery() {
    scenario(async |world| {
        let expected = world.fill(0, 10).await;
        let slow = world.head_backups(0)[0];
        world.filter(move |from, to, request| match request {
            Request::Write { .. } if from == 0 && to == slow => Fate::Hold,
            Request::Extend { .. } => Fate::Hold,
            _ => Fate::Pass,
        });
        assert!(hangs(&mut world.ask(0, set(&world.key_of(0), "unanswered"))).await);
        world.crash(0);
        world.verify(&expected).await;
    });
}

#[test]
fn the_end_of_a_dead_masters_log_is_fixed_and_replicated_before_it_is_served() {
    for long_copy_is_seen in [true, false] {
        scenario_with(settings(6), async |world| {
            let key = world.key_of(0);
            world.set(0, &key, "old").await;
            let long = world.head_backups(0)[0];
            world.filter(move |from, to, request| match request {
                Request::Write { .. } if from == 0 && to != long => Fate::Hold,
                _ if is_background(request) => Fate::Hold,
                _ => Fate::Pass,
            });
            assert!(hangs(&mut world.ask(0, set(&key, "unacknowledged"))).await);
            world.crash(0);
            if !long_copy_is_seen {
                world.crash(long);
            }
            let reader = (1..6).find(|&node| node != long).unwrap();
            let seen = world.get(reader, &key).await.unwrap();
            assert_eq!(
                seen.as_deref(),
                Some(if long_copy_is_seen { "unacknowledged" } else { "old" })
            );
            // The long copy goes, or appears, and another successor has to start over.
            if long_copy_is_seen {
                world.crash(long)
            } else {
                world.boot(long)
            }
            sleep(1000).await;
            let successor = world.master_of(&key);
            world.crash(successor);
            world.boot(successor);
            sleep(1000).await;
            world.heal();
            world.verify(&Expected::from([(key, seen)])).await;
        });
    }
}
