use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::{STRIPES, Slot};
use crate::store::tests::{Rig, SEED};

#[test]
fn readers_never_miss_while_the_table_grows_and_shrinks() {
    let (rig, stop) = (Rig::new(16 << 10, false), AtomicBool::new(false));
    let index = &rig.store.index;
    let steady: Vec<_> = (0..3000).map(|n| format!("steady{n}")).collect();
    steady.iter().for_each(|key| _ = rig.set(key, key));
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            while !stop.load(Relaxed) {
                steady
                    .iter()
                    .for_each(|key| assert_eq!(rig.get(key).as_deref(), Some(key.as_bytes())));
            }
        });
        let mut sizes = Vec::new();
        for _ in (0..8).take_while(|_| !reader.is_finished()) {
            (0..40_000).for_each(|n| _ = rig.set(n.to_string(), ""));
            let grown = (index.buckets(), index.bytes());
            (0..40_000).for_each(|n| _ = rig.delete(n.to_string()));
            rig.clean();
            sizes.push((grown, (index.buckets(), index.bytes())));
        }
        stop.store(true, Relaxed);
        for (grown, shrunk) in sizes {
            assert!(
                grown.0 > 8 * STRIPES && shrunk.0 < 2 * STRIPES && shrunk.1 < grown.1 / 2,
                "{grown:?}, {shrunk:?}"
            );
        }
    });
    assert_eq!(index.len(), steady.len());
}

#[test]
fn keys_with_the_same_tag_and_bucket_stay_apart() {
    let mut seen = std::collections::HashMap::new();
    let place = |key: &String| {
        Some(SEED.hash(key.as_bytes()).0)
            .map(|hash| (hash >> 32 & 0xf_ffff, hash as usize % STRIPES))
    };
    let mut keys = (0..).map(|n| format!("key{n}"));
    let (a, b) = keys.find_map(|key| Some((seen.insert(place(&key), key.clone())?, key))).unwrap();
    let rig = Rig::new(1024, false);
    rig.set(&a, "a");
    assert_eq!(rig.get(&b), None);
    rig.set(&b, "b");
    assert_eq!((rig.get(&a), rig.get(&b)), (Some("a".into()), Some("b".into())));
}

#[test]
fn the_hash_is_that_of_every_release() {
    // XXH3's published value for the empty input with seed 0.
    let hash = super::Seed(0).hash(b"");
    assert_eq!((hash.0, hash.slot()), (0x2d06_8005_38d3_94c2, Slot(0x2d0)));
}
