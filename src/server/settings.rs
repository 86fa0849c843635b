//! The settings that clients may change while the node runs. They apply to this node alone.

use std::ops::RangeInclusive;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::Server;
use super::persistence::on_off;
use crate::config::{Tunables, WhenFull};
use crate::protocol::{Answer, Rules, Tunable};

impl Server {
    #[inline]
    pub(super) fn rules(&self) -> Rules {
        let (config, tunables) = (&self.config, &self.config.tunables);
        Rules {
            dialect: config.dialect,
            protocols: config.protocols,
            max_value_len: config.max_value_len,
            evicts: config.when_full == WhenFull::Evict,
            max_element_len: tunables.max_element_bytes.load(Relaxed) as usize,
            max_elements: tunables.max_elements.each_ref().map(|limit| limit.load(Relaxed)),
        }
    }

    /// A setting that is only a number, with the values that it may take.
    fn number(&self, tunable: Tunable) -> Option<(&AtomicU32, RangeInclusive<u32>)> {
        let tunables = &*self.config.tunables;
        Some(match tunable {
            Tunable::PctSnapshot => (&tunables.pct_snapshot, 0..=u32::MAX),
            Tunable::MinLogsize => (&tunables.min_logsize_mb, 0..=u32::MAX),
            Tunable::Connections => (&tunables.conn_limit, Tunables::CONNECTIONS),
            Tunable::ElementBytes => (&tunables.max_element_bytes, Tunables::ELEMENT_BYTES),
            Tunable::StatsPrefixes => (&tunables.max_stats_prefixes, 0..=100_000),
            Tunable::ScrubCount => (&tunables.scrub_count, 16..=320),
            // It only rises, since collections may be as large as it was.
            Tunable::Elements(shape) => {
                let limit = &tunables.max_elements[shape as usize];
                (limit, limit.load(Relaxed) + 1..=*Tunables::ELEMENTS.end())
            }
            Tunable::AsyncLogging | Tunable::Memory | Tunable::Verbosity => return None,
        })
    }

    pub(super) fn setting(&self, tunable: Tunable) -> String {
        match (tunable, self.number(tunable)) {
            (_, Some((number, _))) => number.load(Relaxed).to_string(),
            (Tunable::Memory, _) => {
                (self.backend.store().log.geometry().memory() >> 20).to_string()
            }
            (Tunable::Verbosity, _) => self.verbosity.get().to_string(),
            _ => on_off(self.config.tunables.async_logging.load(Relaxed)).into(),
        }
    }

    pub(super) async fn configure(&self, tunable: Tunable, value: Option<u32>) -> Answer {
        let Some(mut value) = value else {
            return Answer::Line(
                format!("{} {}\r\nEND", tunable.name(), self.setting(tunable)).into(),
            );
        };
        if let Tunable::Elements(_) = tunable {
            value = value.min(*Tunables::ELEMENTS.end());
        }
        match (tunable, self.number(tunable)) {
            (_, Some((number, allowed))) if allowed.contains(&value) => {
                number.store(value, Relaxed)
            }
            (Tunable::Memory, _) if self.resize(value).await => {}
            (Tunable::Verbosity, _) => self.verbosity.set(value),
            (Tunable::AsyncLogging, _) => {
                self.config.tunables.async_logging.store(value != 0, Relaxed)
            }
            _ => return Answer::Refused("CLIENT_ERROR bad value"),
        }
        Answer::Line("END".into())
    }

    /// memcached's `cache_memlimit`.
    pub(super) async fn limit_memory(&self, megabytes: u32) -> Answer {
        match megabytes {
            _ if self.resize(megabytes).await => Answer::Ok,
            ..8 => Answer::Refused("MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m"),
            _ => Answer::Refused(
                "MEMLIMIT_ADJUST_FAILED it must hold the data, and lie between 8 segments and 8 times -m",
            ),
        }
    }

    async fn resize(&self, megabytes: u32) -> bool {
        let (store, memory) = (self.backend.store(), (megabytes as usize) << 20);
        let before = store.log.geometry().memory();
        let resized =
            store.retry(self.config.patience, || store.resize(memory)).await.unwrap_or(false);
        // It may have fallen part of the way. Rising waits for nothing.
        if !resized {
            let _ = store.resize(before);
        }
        resized
    }
}
