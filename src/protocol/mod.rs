//! Bytes to commands, and outcomes to bytes. No I/O.

pub mod text;

use crate::store::{Command, Expiry};

/// The memcached release whose behaviour is followed. Clients pick features by it.
pub const MEMCACHED_VERSION: &str = "1.6.45";
pub const MAX_KEY_LEN: usize = 250;
/// The most commands in one batch. A longer multi-get runs as several.
pub const MAX_BATCH: usize = 512;

/// How the outcome of a command is to be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Line,
    /// `noreply`.
    Silent,
    /// One key of a retrieval.
    Value {
        with_token: bool,
        last: bool,
    },
}

/// Commands that can run together, each with its form.
#[derive(Default)]
pub struct Batch {
    pub commands: Vec<Command>,
    pub forms: Vec<Form>,
}

impl Batch {
    #[inline]
    fn push(&mut self, command: Command, form: Form) {
        self.commands.push(command);
        self.forms.push(form);
    }

    pub fn clear(&mut self) {
        self.commands.clear();
        self.forms.clear();
    }
}

/// A request that names no key. It runs after the commands before it, and before those after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control {
    Flush {
        when: Expiry,
        silent: bool,
    },
    Stats(StatsGroup),
    Version,
    Verbosity {
        level: u32,
        silent: bool,
    },
    ClusterStatus,
    Checkpoint,
    /// Shows a setting, or changes it.
    Config(Tunable, Option<u32>),
    Quit,
    /// A value over the limit, whose bytes are skipped.
    TooLarge {
        silent: bool,
    },
    /// A bad request, after which the connection is still in step.
    Refuse {
        error: &'static str,
        silent: bool,
    },
    /// A bad request, after which it is not.
    Close {
        error: &'static str,
    },
}

impl Control {
    /// Whether it ended in `noreply`.
    pub fn is_silent(&self) -> bool {
        use Control::*;
        matches!(
            self,
            Flush { silent: true, .. }
                | Verbosity { silent: true, .. }
                | TooLarge { silent: true }
                | Refuse { silent: true, .. }
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StatsGroup {
    General,
    Settings,
    Items,
    Slabs,
    Sizes,
    Log,
    Cluster,
    Persistence,
    Reset,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tunable {
    /// 1 for on.
    AsyncLogging,
    PctSnapshot,
    MinLogsize,
}

impl Tunable {
    pub const ALL: [Self; 3] = [Self::AsyncLogging, Self::PctSnapshot, Self::MinLogsize];

    pub fn name(self) -> &'static str {
        match self {
            Self::AsyncLogging => "async_logging",
            Self::PctSnapshot => "chkpt_interval_pct_snapshot",
            Self::MinLogsize => "chkpt_interval_min_logsize",
        }
    }
}

/// memcached's rule: up to 30 days is relative, more is a Unix time, and negative has passed.
fn expiry(seconds: i64) -> Expiry {
    match seconds {
        0 => Expiry::Never,
        ..0 => Expiry::In(0),
        1..=2_592_000 => Expiry::In(seconds as u32),
        _ => Expiry::At(seconds.try_into().unwrap_or(u32::MAX)),
    }
}
