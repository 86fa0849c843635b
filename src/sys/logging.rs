//! Where log lines go, and how many of them.

use std::io::IsTerminal;
use std::path::Path;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry, reload};

use super::stderr::LossyStderr;
use super::syslog::Syslog;

/// The level of logging, which clients may change.
pub struct Verbosity {
    level: AtomicU32,
    filter: reload::Handle<Targets, Registry>,
}

fn targets(verbosity: u32) -> Targets {
    let level = match verbosity {
        0 => Level::INFO,
        1 => Level::DEBUG,
        _ => Level::TRACE,
    };
    Targets::new().with_target("ramlog", level).with_default(Level::WARN)
}

impl Verbosity {
    /// Sends this process's log to standard error, or to the syslog socket that is given.
    pub fn start_logging(level: u32, syslog: Option<&Path>, as_json: bool) -> Self {
        let (layer, filter) = reload::Layer::new(targets(level));
        let writer = match syslog {
            Some(socket) => BoxMakeWriter::new(Syslog::new(socket)),
            None => BoxMakeWriter::new(|| LossyStderr),
        };
        // A log that cannot be written is no reason to stop serving.
        let lines = tracing_subscriber::fmt::layer().with_target(false).log_internal_errors(false);
        let lines = lines.with_writer(writer).with_ansi(false);
        let lines = match syslog {
            _ if as_json => lines.json().flatten_event(true).boxed(),
            Some(_) => lines.without_time().boxed(),
            None => lines.with_ansi(std::io::stderr().is_terminal()).boxed(),
        };
        tracing_subscriber::registry().with(layer).with(lines).init();
        Self { level: AtomicU32::new(level), filter }
    }

    pub fn get(&self) -> u32 {
        self.level.load(Relaxed)
    }

    pub fn set(&self, level: u32) {
        self.level.store(level, Relaxed);
        self.filter.reload(targets(level)).expect("the subscriber lasts as long as the process");
    }
}
