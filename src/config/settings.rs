//! Every setting, once: as a flag, a `RAMLOG_*` variable and a TOML key. None is checked here.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::builder::BoolishValueParser;
use clap::{ArgAction, Args, ValueEnum};
use serde::{Deserialize, Serialize};

use super::engine;
use super::size::{ByteSize, Megabytes};
use super::text::read_text;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Durability {
    /// Reply once the write is safe
    Sync,
    /// Reply at once, and make it safe in the background
    Async,
    /// Keep nothing
    Off,
}

impl Durability {
    pub fn name(self) -> &'static str {
        match self {
            Self::Sync => "sync",
            Self::Async => "async",
            Self::Off => "off",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WhenFull {
    /// Answer writes that do not fit with an error
    Refuse,
    #[value(hide = true)]
    Evict,
    #[value(hide = true)]
    Spill,
}

const DISK: &str = "Command log and snapshots";
const CLUSTER: &str = "In a cluster";

#[derive(Args, Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// TOML file with any of these settings; flags and RAMLOG_* variables override it
    #[arg(long, env = "RAMLOG_CONFIG", value_name = "FILE")]
    #[serde(skip)]
    pub config: Option<PathBuf>,

    /// TCP port for clients [default: 11211]
    #[arg(short, long, env = "RAMLOG_PORT")]
    pub port: Option<u16>,

    /// Addresses for clients, separated by commas [default: 127.0.0.1]
    #[arg(short, long, env = "RAMLOG_LISTEN", value_name = "ADDR")]
    pub listen: Option<String>,

    /// Memory for the log, the index and the cleaner together [default: 1024]
    #[arg(short, long, env = "RAMLOG_MEMORY_LIMIT", value_name = "MB")]
    pub memory_limit: Option<Megabytes>,

    /// When a write is answered [default: sync]
    #[arg(long, env = "RAMLOG_DURABILITY", value_name = "MODE")]
    pub durability: Option<Durability>,

    /// Directory for all of the node's files [default: ramlog-data]
    #[arg(long, env = "RAMLOG_DATA_DIR", value_name = "DIR")]
    pub data_dir: Option<PathBuf>,

    /// What a full memory does [default: refuse]
    #[arg(long, env = "RAMLOG_WHEN_FULL", value_name = "WHAT")]
    pub when_full: Option<WhenFull>,

    /// The same as --when-full refuse
    #[arg(short = 'M', long, conflicts_with = "when_full")]
    #[serde(skip)]
    pub disable_evictions: bool,

    /// Worker threads [default: one per core]
    #[arg(short, long, env = "RAMLOG_THREADS", value_name = "N")]
    pub threads: Option<usize>,

    /// Most client connections at one time [default: 1024]
    #[arg(short, long, env = "RAMLOG_CONN_LIMIT", value_name = "N")]
    pub conn_limit: Option<usize>,

    /// Largest value [default: 1m]
    #[arg(short = 'I', long, env = "RAMLOG_MAX_ITEM_SIZE", value_name = "SIZE")]
    pub max_item_size: Option<ByteSize>,

    /// Refuse flush_all
    #[arg(short = 'F', long, env = "RAMLOG_DISABLE_FLUSH_ALL", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new())]
    pub disable_flush_all: Option<bool>,

    /// File that holds the process id while the node runs
    #[arg(short = 'P', long, env = "RAMLOG_PIDFILE", value_name = "FILE")]
    pub pidfile: Option<PathBuf>,

    /// Log more; twice for everything
    #[arg(short, long, env = "RAMLOG_VERBOSE", action = ArgAction::Count)]
    #[serde(default, skip_serializing_if = "is_zero")]
    pub verbose: u8,

    /// Longest that a request waits for a failover or the cleaner [default: 5000]
    #[arg(long, env = "RAMLOG_REQUEST_TIMEOUT_MS", value_name = "MS")]
    pub request_timeout_ms: Option<u64>,

    /// Under heavy traffic, how long a thread polls for more before it sleeps; 0 saves CPU [default: 1000]
    #[arg(long, env = "RAMLOG_BUSY_POLL_US", value_name = "MICROSECONDS")]
    pub busy_poll_us: Option<u64>,

    /// Most cleaner threads at work at one time [default: half the cores, from 2 to 8]
    #[arg(long, env = "RAMLOG_CLEANER_THREADS", value_name = "N")]
    pub cleaner_threads: Option<usize>,

    /// Size of a log segment, a power of two from 128k to 8m [default: 8m]
    #[arg(long, env = "RAMLOG_SEGMENT_SIZE", value_name = "SIZE")]
    pub segment_size: Option<ByteSize>,

    /// Directory for snapshots [default: the data directory]
    #[arg(long, env = "RAMLOG_DATA_PATH", value_name = "DIR", help_heading = DISK)]
    pub data_path: Option<PathBuf>,

    /// Directory for command logs [default: that for snapshots]
    #[arg(long, env = "RAMLOG_LOGS_PATH", value_name = "DIR", help_heading = DISK)]
    pub logs_path: Option<PathBuf>,

    /// ARCUS's name for it: false is --durability off
    #[arg(long, env = "RAMLOG_USE_PERSISTENCE", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new(), help_heading = DISK)]
    pub use_persistence: Option<bool>,

    /// ARCUS's name for it: true is --durability async
    #[arg(long, env = "RAMLOG_ASYNC_LOGGING", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new(), help_heading = DISK)]
    pub async_logging: Option<bool>,

    /// MB of command log below which no checkpoint starts [default: 256]
    #[arg(long, env = "RAMLOG_CHKPT_INTERVAL_MIN_LOGSIZE", value_name = "N", help_heading = DISK)]
    pub chkpt_interval_min_logsize: Option<u32>,

    /// Percent by which the command log must outgrow the snapshot [default: 100]
    #[arg(long, env = "RAMLOG_CHKPT_INTERVAL_PCT_SNAPSHOT", value_name = "N", help_heading = DISK)]
    pub chkpt_interval_pct_snapshot: Option<u32>,

    /// Serve while loading; false loads first [default: true]
    #[arg(long, env = "RAMLOG_INSTANT_RESTART", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new(), help_heading = DISK)]
    pub instant_restart: Option<bool>,

    /// If the files are damaged, take what is sound and set the originals aside
    #[arg(long, help_heading = DISK)]
    #[serde(skip)]
    pub salvage: bool,

    /// ARCUS engine settings: 'key=value;…' or config_file=FILE
    #[arg(short = 'e', long, value_name = "SETTINGS", help_heading = DISK)]
    #[serde(skip)]
    pub engine_config: Option<String>,

    /// ARCUS's engine library; ignored
    #[arg(short = 'E', hide = true)]
    #[serde(skip)]
    pub engine: Option<String>,

    /// ARCUS extension; syslog_logger.so sends the log to syslog
    #[arg(short = 'X', long, value_name = "NAME")]
    #[serde(skip)]
    pub extension: Vec<String>,

    /// Send the log to this syslog socket [default with -X syslog_logger.so: /dev/log]
    #[arg(long, env = "RAMLOG_SYSLOG", value_name = "SOCKET")]
    pub syslog: Option<PathBuf>,

    /// What was accepted for a peer's sake, and has no effect.
    #[arg(skip)]
    #[serde(skip)]
    pub ignored: Vec<String>,

    /// The cluster's metadata store, shared by the nodes on this machine; makes this node a member
    #[arg(long, env = "RAMLOG_METADATA_FILE", value_name = "FILE", help_heading = CLUSTER)]
    pub metadata_file: Option<PathBuf>,

    /// This node's name, the same at every start [default: its --advertise address]
    #[arg(long, env = "RAMLOG_NODE_NAME", value_name = "NAME", help_heading = CLUSTER)]
    pub node_name: Option<String>,

    /// UDP address at which other nodes reach this one [default: the first client address]
    #[arg(long, env = "RAMLOG_ADVERTISE", value_name = "IP:PORT", help_heading = CLUSTER)]
    pub advertise: Option<SocketAddr>,

    /// How many nodes a new cluster waits for before it shares out the slots [default: replicas + 1]
    #[arg(long, env = "RAMLOG_INITIAL_NODES", value_name = "N", help_heading = CLUSTER)]
    pub initial_nodes: Option<usize>,

    /// Backups of each segment, besides the master [default: 2]
    #[arg(long, env = "RAMLOG_REPLICAS", value_name = "N", help_heading = CLUSTER)]
    pub replicas: Option<usize>,

    /// With fewer backups alive, requests are refused [default: 1]
    #[arg(long, env = "RAMLOG_MIN_REPLICAS", value_name = "N", help_heading = CLUSTER)]
    pub min_replicas: Option<usize>,

    /// Sync every append to disk before acknowledging it, against a power cut on all machines
    #[arg(long, env = "RAMLOG_BACKUP_FSYNC", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new(), help_heading = CLUSTER)]
    pub backup_fsync: Option<bool>,

    /// Silence after which a node is presumed dead [default: 500]
    #[arg(long, env = "RAMLOG_FAILURE_TIMEOUT_MS", value_name = "MS", help_heading = CLUSTER)]
    pub failure_timeout_ms: Option<u64>,

    /// How long a starting node waits for former members before others get their slots [default: 3000]
    #[arg(long, env = "RAMLOG_COLD_START_WAIT_MS", value_name = "MS", help_heading = CLUSTER)]
    pub cold_start_wait_ms: Option<u64>,

    /// Certificate of the cluster's authority [default: ca.pem in the data directory]
    #[arg(long, env = "RAMLOG_CA_FILE", value_name = "FILE", help_heading = CLUSTER)]
    pub ca_file: Option<PathBuf>,

    /// This node's certificate [default: node.pem in the data directory]
    #[arg(long, env = "RAMLOG_CERT_FILE", value_name = "FILE", help_heading = CLUSTER)]
    pub cert_file: Option<PathBuf>,

    /// This node's private key [default: node-key.pem in the data directory]
    #[arg(long, env = "RAMLOG_KEY_FILE", value_name = "FILE", help_heading = CLUSTER)]
    pub key_file: Option<PathBuf>,
}

fn is_zero(count: &u8) -> bool {
    *count == 0
}

impl Settings {
    /// Reads a TOML file. Relative paths in it start from its own directory.
    pub fn read(path: &Path) -> Result<Self> {
        let mut settings: Self = toml::from_str(&read_text(path)?)
            .map_err(|error| anyhow::anyhow!("{}: {}", path.display(), shorten_key_list(&error)))?;
        let dir = std::path::absolute(path)?.with_file_name("");
        let Self {
            data_path,
            logs_path,
            data_dir,
            pidfile,
            metadata_file,
            ca_file,
            cert_file,
            key_file,
            ..
        } = &mut settings;
        for path in
            [data_path, logs_path, data_dir, pidfile, metadata_file, ca_file, cert_file, key_file]
                .into_iter()
                .flatten()
        {
            *path = dir.join(&path);
        }
        Ok(settings)
    }

    /// These settings, with `weaker` filling in those that are not set.
    pub fn over(mut self, weaker: Self) -> Result<Self> {
        if self.disable_evictions {
            self.when_full = Some(WhenFull::Refuse);
        }
        let mut table = toml::Table::try_from(weaker)?;
        table.extend(toml::Table::try_from(self).context("a path is not valid UTF-8")?);
        Ok(table.try_into()?)
    }

    /// These settings over those of `-e` and of the file that they name, if any.
    pub fn with_file(mut self) -> Result<Self> {
        for name in &self.extension {
            ensure!(
                name.contains("syslog_logger"),
                "-X {name}: the only extension that there is is syslog_logger.so"
            );
            self.syslog.get_or_insert_with(|| "/dev/log".into());
        }
        let (engine, mut ignored) =
            self.engine_config.as_deref().map(engine::parse).transpose()?.unwrap_or_default();
        ignored.extend(self.engine.iter().map(|name| format!("-E {name}")));
        let (file, salvage) = (self.config.as_deref().map(Self::read).transpose()?, self.salvage);
        let given = self.over(engine)?.with_one_durability()?;
        Ok(Self {
            ignored,
            salvage,
            ..given.over(file.unwrap_or_default().with_one_durability()?)?
        })
    }

    /// Folds ARCUS's two switches into `durability`, which they must not contradict.
    fn with_one_durability(mut self) -> Result<Self> {
        let (persistent, is_async) = (self.use_persistence.take(), self.async_logging.take());
        let implied = match (persistent, is_async) {
            (Some(false), _) => Some(Durability::Off),
            (_, Some(true)) => Some(Durability::Async),
            (_, Some(false)) => Some(Durability::Sync),
            (_, None) => None,
        };
        if let Some(given) = self.durability {
            let agrees = match given {
                Durability::Off => persistent != Some(true),
                _ => implied.is_none_or(|implied| implied == given),
            };
            ensure!(
                agrees,
                "durability `{}` contradicts use_persistence or async_logging; set one or the other",
                given.name()
            );
        }
        Ok(Self { durability: self.durability.or(implied), ..self })
    }
}

/// Replaces the list of all keys in an error about an unknown one with the nearest.
fn shorten_key_list(error: &toml::de::Error) -> String {
    let (text, message) = (error.to_string(), error.message());
    let mut names = message.split('`').skip(1).step_by(2);
    let Some(unknown) = names.next().filter(|_| message.starts_with("unknown field")) else {
        return text;
    };
    let nearest =
        names.min_by_key(|name| strsim::damerau_levenshtein(unknown, name)).unwrap_or_default();
    text.replace(message, &format!("unknown setting `{unknown}`; the nearest is `{nearest}`"))
}
