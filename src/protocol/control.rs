//! The requests that name no key, and the server's answers to them.

use std::borrow::Cow;

use super::Pattern;
use crate::config::Login;
use crate::index::{Seed, SlotSet};
use crate::store::{Expiry, Failure, Shape};

/// It runs after the commands before it, and before those after it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Control {
    Flush {
        when: Expiry,
        prefix: Option<Vec<u8>>,
    },
    Stats(StatsGroup),
    /// The statistics of these prefixes, or of all.
    PrefixStats(Vec<Vec<u8>>),
    ScanKeys(Scan),
    ScanPrefixes(Scan),
    /// Every key from this place on, a page at a time.
    Dump(u64),
    Export(Export),
    /// None if it is malformed.
    Login(Option<Login>),
    /// Of SASL.
    Mechanisms,
    /// Anything else, from a client that has yet to log in.
    Unauthenticated,
    /// Reads passwords and certificates again.
    Reload,
    Scrub,
    Ready,
    Version,
    Verbosity(u32),
    /// In megabytes.
    MemoryLimit(u32),
    ClusterStatus,
    Drain,
    Discovery,
    Checkpoint,
    /// Shows a setting, or changes it.
    Config(Tunable, Option<u32>),
    Noop,
    Quit,
    Unknown,
    /// A value over the limit, whose bytes are skipped.
    TooLarge,
    /// A bad request, after which the connection is still in step.
    Refuse(&'static str),
    /// A bad request, after which it is not.
    Close(&'static str),
}

impl Control {
    /// Whether its answer grows with the data or with the clients.
    pub fn has_long_answer(&self) -> bool {
        matches!(
            self,
            Self::Stats(StatsGroup::Connections)
                | Self::ScanKeys(_)
                | Self::ScanPrefixes(_)
                | Self::PrefixStats(_)
                | Self::Dump(_)
                | Self::Export(_)
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scan {
    pub cursor: u64,
    pub count: u32,
    pub pattern: Option<Pattern>,
    /// Only plain items, or collections of one shape.
    pub kind: Option<Option<Shape>>,
}

/// A page of a backup: the items of those slots that this node has, from a place on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Export {
    /// That of the backup's file.
    pub seed: Seed,
    pub from: u64,
    pub slots: SlotSet,
}

#[derive(Debug)]
pub enum Answer {
    /// Whether it succeeded.
    Login(bool),
    Unauthenticated,
    Ok,
    Noop,
    Bye,
    Mechanisms,
    Unknown,
    TooLarge,
    Version(&'static str),
    Stats(Vec<(String, String)>),
    Line(Cow<'static, str>),
    /// Whole lines.
    Text(Vec<u8>),
    /// The line that says why a request is bad, or is not allowed.
    Refused(&'static str),
    Denied(&'static str),
    Failed(Failure),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StatsGroup {
    General,
    Settings,
    Items,
    Slabs,
    Sizes,
    Connections,
    Scrub,
    Log,
    Tier,
    Cluster,
    Persistence,
    Reset,
}

impl StatsGroup {
    pub(super) fn named(name: &[u8]) -> Option<Self> {
        Some(match name {
            b"" => Self::General,
            b"settings" => Self::Settings,
            b"items" => Self::Items,
            b"slabs" => Self::Slabs,
            b"sizes" => Self::Sizes,
            b"conns" => Self::Connections,
            b"scrub" => Self::Scrub,
            b"log" => Self::Log,
            b"tier" => Self::Tier,
            b"cluster" => Self::Cluster,
            b"persistence" => Self::Persistence,
            b"reset" => Self::Reset,
            _ => return None,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tunable {
    /// 1 for on.
    AsyncLogging,
    PctSnapshot,
    MinLogsize,
    Memory,
    Connections,
    Elements(Shape),
    ElementBytes,
    StatsPrefixes,
    ScrubCount,
    Verbosity,
}

impl Tunable {
    pub const NAMES: [(&str, Self); 13] = [
        ("async_logging", Self::AsyncLogging),
        ("chkpt_interval_pct_snapshot", Self::PctSnapshot),
        ("chkpt_interval_min_logsize", Self::MinLogsize),
        ("memlimit", Self::Memory),
        ("maxconns", Self::Connections),
        ("max_list_size", Self::Elements(Shape::List)),
        ("max_set_size", Self::Elements(Shape::Set)),
        ("max_map_size", Self::Elements(Shape::Map)),
        ("max_btree_size", Self::Elements(Shape::Tree)),
        ("max_element_bytes", Self::ElementBytes),
        ("max_stats_prefixes", Self::StatsPrefixes),
        ("scrub_count", Self::ScrubCount),
        ("verbosity", Self::Verbosity),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES.iter().find(|(_, tunable)| *tunable == self).expect("each has a name").0
    }
}
