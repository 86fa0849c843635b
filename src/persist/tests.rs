//! Persistence on a test disk, with its threads' work done by hand.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::names::{FileKind, Unusable};
use super::{PersistOptions, Persistence};
use crate::config::Tunables;
use crate::config::WhenFull;
use crate::index::SlotSet;
use crate::log::{Geometry, Home};
use crate::store::tests::{Rig, SEED, flush_of, seeded, set_op};
use crate::store::{Expiry, Failure, Mode, Op, Outcome, Step, StoreOptions};
use crate::sys::test_disk::TestDisk;
use crate::sys::{Disk, ManualClock};

const KEYS: u32 = 40;
type Contents = BTreeMap<String, Vec<u8>>;

struct Node {
    persistence: Persistence,
    rig: Rig,
}

impl Node {
    fn open_with(
        disk: &TestDisk,
        clock: Arc<ManualClock>,
        memory_kb: usize,
    ) -> Result<Self, Unusable> {
        let tunables = Arc::new(Tunables::new(&Default::default()).unwrap());
        let patience = Duration::from_secs(1);
        let options = PersistOptions {
            data_path: "/data".into(),
            logs_path: "/logs".into(),
            former_data_path: None,
            run_len: 16 << 10,
            patience,
            tunables,
        };
        let geometry = Geometry::new(memory_kb << 10, 64 << 10);
        let store = StoreOptions {
            geometry,
            max_value_len: 16 << 10,
            seed: SEED,
            home: Home::CommandLog,
            when_full: WhenFull::Refuse,
            sticky_limit: usize::MAX,
            compacts: true,
            version_floor: None,
            time: None,
        };
        let persistence = Persistence::open(Arc::new(disk.clone()), clock.clone(), options, store)?;
        Ok(Self { rig: Rig { store: persistence.store.clone(), clock }, persistence })
    }

    fn open(disk: &TestDisk) -> Result<Self, Unusable> {
        Self::open_with(disk, ManualClock::new(), 2048)
    }

    fn loaded(disk: &TestDisk) -> Self {
        let node = Self::open(disk).unwrap();
        node.persistence.load().unwrap();
        node
    }

    fn run(&self, op: Op, key: &str, value: &[u8]) -> (Outcome, Vec<u8>) {
        if let Err(failure) =
            self.persistence.loader.fetch(key.as_bytes(), SEED.hash(key.as_bytes()), op.is_write())
        {
            return (Outcome::Failed(failure), Vec::new());
        }
        let answer = self.rig.run(op, key, value);
        (answer.outcome, answer.value)
    }

    fn sync(&self) -> bool {
        self.persistence.command_log.sync().is_ok()
    }

    fn contents(&self) -> Contents {
        let read = |key: String| match self.run(Op::Get, &key, b"") {
            (Outcome::Value { .. }, value) => Some((key, value)),
            (outcome, _) => {
                assert_eq!(outcome, Outcome::NotFound);
                None
            }
        };
        (0..KEYS).map(|n| format!("key{n}")).filter_map(read).collect()
    }
}

fn last_log(disk: &TestDisk) -> PathBuf {
    FileKind::CommandLog.list(disk, Path::new("/logs")).unwrap().pop().unwrap().1
}

/// Writes, syncs and makes checkpoints. Returns every state so far, and the last that was synced.
fn work(disk: &TestDisk, seed: u64) -> (Vec<Contents>, usize) {
    let (mut random, mut history, mut synced) =
        (fastrand::Rng::with_seed(seed), vec![Contents::new()], 0);
    let Ok(node) = Node::open(disk) else { return (history, 0) };
    node.persistence.load().unwrap();
    for step in 1..=240_u64 {
        let (key, mut state) =
            (format!("key{}", random.u32(..KEYS)), history.last().unwrap().clone());
        let value = vec![step as u8; random.usize(..1500)];
        if step == 100 && node.rig.store.is_writable() {
            node.rig.store.flush(&flush_of(step, Expiry::In(0)), &SlotSet::all()).unwrap();
            state.clear();
        } else if random.u8(..4) == 0 {
            if node.run(Op::Delete, &key, b"").0 == Outcome::Deleted {
                state.remove(&key);
            }
        } else if node.run(set_op(Expiry::Never), &key, &value).0 == Outcome::Stored {
            state.insert(key, value);
        }
        history.push(state);
        if step % 7 == 0 && node.sync()
            || step % 75 == 0 && node.persistence.checkpoint_now().is_ok()
        {
            synced = history.len() - 1;
        }
        node.rig.clean();
    }
    if (0..2).any(|_| node.sync()) {
        synced = history.len() - 1;
    }
    (history, synced)
}

fn fail_at_every_step(faults: usize) {
    let mut random = seeded();
    let (seed, healthy) = (random.u64(..), TestDisk::default());
    work(&healthy, seed);
    assert!(healthy.steps() > 150);
    for step in 0..healthy.steps() {
        let disk = TestDisk::default();
        disk.fail_steps(step..step.saturating_add(faults));
        let (history, synced) = work(&disk, seed);
        assert!(faults > 1 || synced == history.len() - 1, "writes resume after fault {step}");
        for _ in 0..3 {
            let after = disk.after_power_cut(&mut random);
            let on_demand = Node::open(&after)
                .unwrap_or_else(|error| panic!("step {step}: {error}"))
                .contents();
            assert!(
                history[synced..].contains(&on_demand),
                "step {step}: no prefix of history with all that was synced"
            );
            assert_eq!(
                Node::loaded(&after.after_power_cut(&mut random)).contents(),
                on_demand,
                "step {step}"
            );
        }
    }
}

#[test]
fn a_power_cut_at_any_step_leaves_a_prefix_of_history_with_every_synced_write() {
    fail_at_every_step(usize::MAX);
}

#[test]
fn any_one_failed_write_or_sync_loses_nothing_and_writes_resume() {
    fail_at_every_step(1);
}

#[test]
fn with_loading_held_back_every_answer_is_that_of_a_loaded_node() {
    let mut random = seeded();
    for round in 0..40 {
        let disk = TestDisk::default();
        work(&disk, random.u64(..));
        let disks = [disk.copy(), disk.copy()];
        let (held, loaded) = (Node::open(&disks[0]).unwrap(), Node::loaded(&disks[1]));
        for step in 0..120 {
            let (key, value) = (format!("key{}", random.u32(..KEYS)), random.u8(..).to_string());
            let expiry = [Expiry::Never, Expiry::In(0), Expiry::In(2)][random.usize(..3)];
            let token = if let (Outcome::Value { token, .. }, _) = loaded.run(Op::Get, &key, b"") {
                token
            } else {
                1
            };
            let mode = [Mode::Set, Mode::Add, Mode::Replace, Mode::Append, Mode::Cas(token)]
                [random.usize(..5)];
            let store = Op::Store { mode, flags: 0, expiry };
            let op = [
                store.clone(),
                store,
                Op::Get,
                Op::Delete,
                Op::Count(Step::Up(1)),
                Op::Touch(expiry),
            ][random.usize(..6)]
            .clone();
            assert_eq!(
                held.run(op.clone(), &key, value.as_bytes()),
                loaded.run(op.clone(), &key, value.as_bytes()),
                "{op:?} on {key}"
            );
            for node in [&held, &loaded] {
                node.rig.clock.advance(Duration::from_millis(100));
                if round % 4 == 0 && step == 30 {
                    node.rig
                        .store
                        .flush(&flush_of(1, Expiry::In(round % 8)), &SlotSet::all())
                        .unwrap();
                }
                node.sync();
                node.rig.clean();
            }
        }
        let crashed =
            Node::open_with(&disks[0].after_power_cut(&mut random), held.rig.clock.clone(), 2048)
                .unwrap();
        held.persistence.load().unwrap();
        assert_eq!([held.contents(), crashed.contents()], [loaded.contents(), loaded.contents()]);
    }
}

#[test]
fn a_last_record_cut_at_any_byte_costs_only_itself() {
    let disk = TestDisk::default();
    let (node, mut ends) = (Node::loaded(&disk), Vec::new());
    for key in ["key0", "key1"] {
        node.run(set_op(Expiry::Never), key, b"value");
        node.sync();
        ends.push(node.persistence.command_log.positions.lock().fsync.offset as usize);
    }
    let len = disk.open(&last_log(&disk)).unwrap().len().unwrap() as usize;
    for (cut, zeros) in (ends[0]..len).flat_map(|cut| [(cut, 0), (cut, 4096)]) {
        let torn = disk.copy();
        torn.edit(&last_log(&disk), |bytes| *bytes = [&bytes[..cut], &vec![0; zeros]].concat());
        let node = Node::loaded(&torn);
        node.run(set_op(Expiry::Never), "key2", b"later");
        node.sync();
        assert_eq!(
            Node::loaded(&torn).contents().len(),
            2 + usize::from(cut >= ends[1]),
            "cut at {cut}"
        );
    }
}

#[test]
fn a_flipped_byte_is_reported_and_never_gives_a_wrong_answer() {
    let (disk, mut random) = (TestDisk::default(), seeded());
    let (history, synced) = work(&disk, random.u64(..));
    let files =
        [disk.list(Path::new("/data")).unwrap(), disk.list(Path::new("/logs")).unwrap()].concat();
    assert_eq!(files.len(), 2, "only the last pair is kept");
    for _ in 0..400 {
        let (damaged, path) = (disk.copy(), random.choice(&files).unwrap());
        // The last mark holds no data, and passes for a torn tail.
        damaged.edit(path, |bytes| {
            let at = random.usize(..bytes.len() - super::records::Mark::LEN);
            bytes[at] ^= 1 << random.u8(..8);
        });
        let error = Node::open(&damaged).and_then(|node| {
            let result = node.persistence.load();
            for key in (0..KEYS).map(|n| format!("key{n}")) {
                let (outcome, value) = node.run(Op::Get, &key, b"");
                let found = (outcome != Outcome::NotFound).then_some(&value);
                assert!(
                    outcome == Outcome::Failed(Failure::Damaged)
                        || found == history[synced].get(&key)
                );
            }
            assert!(node.persistence.checkpoint_now().is_err());
            result
        });
        assert!(error.unwrap_err().to_string().contains(path.to_str().unwrap()));
    }
}

#[test]
fn data_that_does_not_fit_is_refused_before_any_write() {
    let disk = TestDisk::default();
    let node = Node::loaded(&disk);
    for n in 0..1500 {
        node.run(set_op(Expiry::Never), &format!("key{n}"), &[0; 1000]);
        node.sync();
    }
    let steps = disk.steps();
    assert!(matches!(Node::open_with(&disk, ManualClock::new(), 1024), Err(Unusable::TooLarge(_))));
    assert_eq!(disk.steps(), steps);

    // Nor may new writes take the room of what is still to be loaded.
    let node = Node::open(&disk).unwrap();
    let stored = |n: &u32| {
        node.run(set_op(Expiry::Never), &format!("new{n}"), &[0; 1000]).0 == Outcome::Stored
            && node.sync()
    };
    let added = (0..).take_while(stored).count();
    node.persistence.load().unwrap();
    assert_eq!(node.rig.store.index.len(), 1500 + added);
}

#[test]
fn what_a_flush_has_killed_is_not_loaded_and_takes_no_room() {
    let disk = TestDisk::default();
    work(&disk, seeded().u64(..));
    let node = Node::open(&disk).unwrap();
    node.rig.store.flush(&flush_of(1, Expiry::In(0)), &SlotSet::all()).unwrap();
    assert_eq!(node.rig.store.used_or_promised(), node.rig.store.index.bytes());
    node.persistence.load().unwrap();
    assert_eq!(node.rig.store.index.len(), 0);
}

#[test]
fn a_clock_set_back_confuses_neither_checkpoints_nor_expiries() {
    let disk = TestDisk::default();
    let node = Node::loaded(&disk);
    node.run(set_op(Expiry::In(10)), "key0", b"v");
    for step in [0, 0, -3600] {
        node.rig.clock.step_wall(step);
        node.run(set_op(Expiry::Never), "key1", step.to_string().as_bytes());
        node.persistence.checkpoint_now().unwrap();
    }
    let node = Node::open_with(&disk, node.rig.clock.clone(), 2048).unwrap();
    assert_eq!(node.contents().len(), 2);
    node.rig.clock.advance(Duration::from_secs(10));
    assert_eq!(node.contents(), [("key1".into(), b"-3600".to_vec())].into());
}
