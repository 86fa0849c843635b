//! Scenarios in which a dead master's head is closed on one backup and open on another.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use super::client::Expected;
use super::network::Fate;
use super::rules::write_until_held;
use super::world::World;
use super::{scenario_with, settings, sleep};
use crate::transport::{Part, Request, Then};

/// What node 0 has left behind.
struct HalfClosed {
    /// The writes that it acknowledged.
    expected: Expected,
    /// The backup whose copy of the head is closed.
    closer: usize,
    /// The file of that copy.
    path: PathBuf,
}

/// Crashes node 0 when one backup has closed its head and the other has not. No recovery can load
/// entries until the world is healed.
async fn crash_while_closing(world: &World) -> HalfClosed {
    let (_, closer, path) = world.replicas(world.id(0)).pop().unwrap();
    world.filter(move |from, to, request| match request {
        Request::Write { write, .. } if from == 0 && write.close && to != closer => Fate::Hold,
        Request::Fetch { part: Part::Entries { .. }, .. } => Fate::Hold,
        _ => Fate::Pass,
    });
    let expected = write_until_held(world).await;
    world.crash(0);
    HalfClosed { expected, closer, path }
}

#[test]
fn a_half_closed_head_survives_damage_to_its_closed_copy() {
    scenario_with(settings(5), async |world| {
        let id = world.id(0);
        let HalfClosed { expected, closer, path } = crash_while_closing(world).await;
        world.disk(closer).edit(&path, |bytes| bytes[5000] ^= 1);
        world.until("its log's end", || world.map().member(id).unwrap().end.is_some()).await;
        world.heal();
        world.verify(&expected).await;
    });
}

#[test]
fn a_half_closed_head_survives_the_loss_of_its_closed_copy_during_the_recovery() {
    scenario_with(settings(5), async |world| {
        let id = world.id(0);
        let HalfClosed { expected, closer, .. } = crash_while_closing(world).await;
        world.until("its log's end", || world.map().member(id).unwrap().end.is_some()).await;
        world.crash(closer);
        world.heal();
        world.verify(&expected).await;
    });
}

#[test]
fn a_backup_that_hangs_while_it_closes_a_head_does_not_stop_the_recovery() {
    scenario_with(settings(5), async |world| {
        let HalfClosed { expected, .. } = crash_while_closing(world).await;
        world.filter(|from, _, request| match request {
            Request::Write { .. } if from == 0 => Fate::Hold,
            Request::Extend { then: Then::Close, .. } => Fate::Hold,
            _ => Fate::Pass,
        });
        world.verify(&expected).await;
    });
}

#[test]
fn a_half_closed_head_survives_the_loss_of_its_closed_copy_before_the_others_are_closed() {
    scenario_with(settings(9), async |world| {
        let HalfClosed { expected, closer, .. } = crash_while_closing(world).await;
        let asked = Arc::new(Mutex::new(false));
        let seen = asked.clone();
        world.filter(move |from, to, request| match request {
            Request::Write { .. } if from == 0 => Fate::Hold,
            Request::Fetch { part: Part::Tail { .. }, .. } if to == closer => {
                *seen.lock() = true;
                Fate::LoseReply
            }
            Request::Fetch { part: Part::Entries { .. }, .. } => Fate::Hold,
            _ => Fate::Pass,
        });
        world.until("a read of the closed copy's end", || *asked.lock()).await;
        sleep(200).await;
        world.crash(closer);
        world.heal();
        world.verify(&expected).await;
    });
}

/// Lets node 0 open `later_heads` more heads, and crashes it. One backup then gets its disk back from
/// before those, so that its copy of the old head is open again.
async fn reopen_an_old_head(world: &World, later_heads: usize) -> HalfClosed {
    let mut expected = world.fill(0, 10).await;
    let mut replicas = world.replicas(world.id(0));
    let (_, closer, path) = replicas.pop().unwrap();
    let (_, restored, _) = replicas.pop().unwrap();
    let image = world.disk(restored).copy();
    // Half of the keys stay in the old head, so that the cleaner does not free it.
    let keys: Vec<_> = expected.keys().take(5).cloned().collect();
    // No other node learns how far the log comes, so only the replicas can show it.
    world.filter(|_, to, request| match request {
        Request::Ping { .. } if to == 0 => Fate::Hold,
        _ => Fate::Pass,
    });
    world.store(0).log.appender().start_afresh().unwrap();
    world.write(0, keys, &mut expected).await;
    for _ in 1..later_heads {
        world.store(0).log.appender().start_afresh().unwrap();
    }
    sleep(50).await;
    world.crash(0);
    world.crash(restored);
    world.replace_replicas(restored, &image);
    world.boot(restored);
    HalfClosed { expected, closer, path }
}

#[test]
fn an_open_copy_from_the_past_does_not_pass_for_a_half_closed_head() {
    scenario_with(settings(5), async |world| {
        let HalfClosed { expected, .. } = reopen_an_old_head(world, 2).await;
        world.verify(&expected).await;
    });
}

/// Damages the closed copy and `others`, given as node and file. No key may be readable then, and all
/// must be right once the damage is undone.
async fn assert_stuck_while_damaged(
    world: &World,
    head: HalfClosed,
    others: Vec<(usize, PathBuf)>,
) {
    let HalfClosed { expected, closer, path } = head;
    let mut damaged = others;
    damaged.push((closer, path));
    let flip_bits = || {
        for (node, file) in &damaged {
            world.disk(*node).edit(file, |bytes| bytes[100] ^= 1);
        }
    };
    flip_bits();
    sleep(10_000).await;
    assert_eq!(world.unreadable(closer, &expected).await, expected.len());
    flip_bits();
    world.verify(&expected).await;
}

#[test]
fn a_later_closed_head_overrules_an_open_one_that_has_no_good_closed_copy() {
    scenario_with(settings(5), async |world| {
        let head = reopen_an_old_head(world, 2).await;
        assert_stuck_while_damaged(world, head, Vec::new()).await;
    });
}

#[test]
fn a_head_with_no_good_closed_copy_is_not_the_end_while_the_next_cannot_be_read() {
    scenario_with(settings(5), async |world| {
        let id = world.id(0);
        let head = reopen_an_old_head(world, 1).await;
        let replicas = world.replicas(id);
        let next_head = replicas[replicas.len() - 1].0;
        let copies_of_next = replicas
            .into_iter()
            .filter_map(|(segment, node, file)| (segment == next_head).then_some((node, file)));
        assert_stuck_while_damaged(world, head, copies_of_next.collect()).await;
    });
}
