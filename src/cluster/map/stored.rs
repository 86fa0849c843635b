//! How the slots are stored: as runs of equal placements.

use std::sync::Arc;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Placement, SLOTS, Tenure};
use crate::transport::MasterId;

#[derive(Serialize, Deserialize)]
struct Stored {
    master: Option<MasterId>,
    #[serde(default)]
    serving: bool,
    logs: Option<Vec<Tenure>>,
    /// Format 1 has this in place of the two above: the dead master that is to be recovered.
    #[serde(skip_serializing)]
    source: Option<MasterId>,
}

impl From<Stored> for Placement {
    fn from(Stored { master, serving, logs, source }: Stored) -> Self {
        let only = |log| Tenure { log, since: Default::default() };
        match logs {
            Some(logs) => Self { master, serving, logs: logs.into() },
            None => Self {
                master,
                serving: master.is_some() && source.is_none(),
                logs: source.or(master).map(only).into_iter().collect(),
            },
        }
    }
}

pub fn runs(slots: &[Placement]) -> impl Iterator<Item = (&Placement, usize)> {
    let same = |a: &Placement, b: &Placement| {
        (a.master, a.serving) == (b.master, b.serving)
            && (Arc::ptr_eq(&a.logs, &b.logs) || a.logs == b.logs)
    };
    slots.chunk_by(same).map(|run| (&run[0], run.len()))
}

pub fn serialize<S: Serializer>(slots: &[Placement], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(runs(slots).map(|(&Placement { master, serving, ref logs }, len)| {
        (len, Stored { master, serving, logs: Some(logs.to_vec()), source: None })
    }))
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Placement>, D::Error> {
    let runs = Vec::<(u16, Stored)>::deserialize(deserializer)?;
    let slots: Vec<_> = runs
        .into_iter()
        .flat_map(|(len, slot)| std::iter::repeat_n(slot.into(), len.into()))
        .collect();
    if slots.len() == SLOTS {
        Ok(slots)
    } else {
        Err(D::Error::custom("the wrong number of slots"))
    }
}
