//! What the fuzz targets and the property tests run. Each function panics if it finds a fault.

use std::sync::Arc;

use crate::config::WhenFull;
use crate::config::{Dialect, Protocols};
use crate::index::{Seed, SlotSet};
use crate::log::{Digest, Entries, FIXED_LEN, Geometry, Header, Home, checksum};
use crate::protocol::{Answer, Batch, Codec, Control, Rules, Stop};
use crate::store::{Command, FlushState, Progress, Replay, Scratch, Store, StoreOptions};
use crate::sys::ManualClock;

const SEED: Seed = Seed(1);

fn store() -> Arc<Store> {
    let options = StoreOptions {
        when_full: WhenFull::Refuse,
        sticky_limit: usize::MAX,
        compacts: true,
        geometry: Geometry::new(16 << 20, 2 << 20),
        max_value_len: 100,
        seed: SEED,
        home: Home::None,
        version_floor: Some(Default::default()),
        time: None,
    };
    Store::new(options, ManualClock::new()).expect("there is memory")
}

/// All that an empty store answers to `pieces`, fed as a connection would. A control is answered
/// with its own description.
pub(crate) fn converse<'a>(
    dialect: Dialect,
    pieces: impl IntoIterator<Item = &'a [u8]>,
) -> Vec<u8> {
    let rules = Rules {
        evicts: true,
        dialect,
        protocols: Protocols::Auto,
        max_value_len: 100,
        max_element_len: 50,
        max_elements: [20; 4],
    };
    let (store, mut codec, mut batch) = (store(), Codec::default(), Batch::default());
    let (mut input, mut out) = (Vec::new(), Vec::new());
    fastrand::seed(1);
    for piece in pieces {
        input.extend_from_slice(piece);
        let mut at = 0;
        loop {
            let stop = codec.parse(&rules, &mut input, &mut at, &mut batch);
            Command::hash_all(&mut batch.commands, &input, SEED);
            let mut progress = Progress { halted: codec.is_halted(), ..Progress::default() };
            let mut emit = |number: usize, outcome, value: &[u8]| {
                let request = (&batch.commands[number], batch.forms[number]);
                codec.reply(request, &input, (outcome, value), &mut out);
                true
            };
            let scratch = &mut Scratch::default();
            store
                .execute(
                    &batch.commands,
                    &input,
                    Default::default(),
                    scratch,
                    &mut progress,
                    &mut emit,
                )
                .expect("there is room");
            let answer = match stop {
                Stop::Incomplete(_) => break,
                Stop::BatchFull => continue,
                Stop::Control(Control::Close(_) | Control::Quit) => return out,
                Stop::Control(Control::Refuse(error)) => Answer::Refused(error),
                Stop::Control(control) => Answer::Line(format!("{control:?}").into()),
            };
            codec.answer(answer, dialect, &mut out);
        }
        input.drain(..at);
    }
    out
}

/// The first byte picks the dialect and a way to split the rest, which must make no difference.
pub fn protocol(bytes: &[u8]) {
    let Some((&choice, input)) = bytes.split_first() else { return };
    let dialect = if choice & 1 == 0 { Dialect::Memcached } else { Dialect::Arcus };
    let pieces = input.chunks(1 + usize::from(choice >> 1));
    let [whole, split] = [converse(dialect, [input]), converse(dialect, pieces)];
    assert!(whole == split, "{dialect:?}: {}", input.escape_ascii());
}

/// Reads `bytes` as a segment: as they are, and with sound checksums, which no fuzzer would find.
pub fn segment(bytes: &[u8]) {
    let (mut repaired, mut at) = (bytes.to_vec(), 0);
    while let Some(len) = repaired.get(at..at + FIXED_LEN).map(Header::entry_len)
        && let Some(entry) = repaired.get_mut(at..at + len)
    {
        let sum = checksum(&entry[4..]);
        entry[..4].copy_from_slice(&sum.to_le_bytes());
        at += len;
    }
    for bytes in [bytes, &repaired] {
        let mut entries = Entries::new(bytes);
        for entry in &mut entries {
            assert_eq!(entry.header.value_range().end, entry.bytes.len());
            let _ = (Digest::decode(entry), FlushState::decode(entry));
        }
        assert!(Entries::committed_len(bytes) <= entries.offset());
        let (store, mut rest) = (store(), bytes);
        let mut replay = Replay::new(store.clone(), SlotSet::all(), 0, FlushState::default());
        let _ = replay.feed(&mut rest);
        assert_eq!(bytes.len() - rest.len(), entries.offset());
        replay.abandon();
        assert_eq!((store.index.len(), store.log.item_bytes()), (0, 0));
    }
}
