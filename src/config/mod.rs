//! One validated configuration, made from flags, variables and a file.

mod addresses;
mod choices;
mod cluster;
mod engine;
mod in_force;
mod inheritance;
mod layers;
mod memory;
mod passwords;
mod peers;
mod settings;
mod size;
mod text;
mod tier;
mod tls;
mod variables;

use std::fmt::Display;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

pub use addresses::{Endpoint, resolve, resolve_http};
pub use choices::{Dialect, Durability, LogFormat, Protocols, WhenFull};
pub use cluster::{CA_FILE, CERT_FILE, ClusterConfig, EtcdConfig, KEY_FILE, Metadata};
pub use memory::memory_in_container;
pub use passwords::Login;
pub use settings::Settings;
pub use size::{ByteSize, Megabytes, Size, show_size};
pub use text::read_text;
pub use tier::{SsdCache, TierConfig};
pub use tls::{Encryption, TlsConfig};

use crate::sys::process::cores;

const DEFAULT_DATA_DIR: &str = "ramlog-data";

#[derive(Clone, Debug)]
pub struct Config {
    pub listen: Vec<Endpoint>,
    pub http: Option<SocketAddr>,
    pub auth_file: Option<PathBuf>,
    pub tls: Option<TlsConfig>,
    /// With its permissions. Clients then have no TCP port.
    pub unix_socket: Option<(PathBuf, u32)>,
    pub backlog: u32,
    pub dialect: Dialect,
    pub protocols: Protocols,
    pub idle_timeout: Option<Duration>,
    pub dumping_enabled: bool,
    pub daemon: bool,
    pub user: Option<String>,
    pub threads: usize,
    pub memory: usize,
    /// The budget for all connections' buffers.
    pub buffer_memory: usize,
    pub segment_len: usize,
    pub max_value_len: usize,
    pub cleaner_threads: usize,
    pub compaction: bool,
    pub durability: Durability,
    pub when_full: WhenFull,
    pub sticky_limit: usize,
    pub tier: TierConfig,
    pub data_dir: PathBuf,
    pub data_path: PathBuf,
    pub logs_path: PathBuf,
    /// Where a lone node's last snapshot may still be, if `data_path` follows `logs_path`.
    pub former_data_path: Option<PathBuf>,
    pub instant_restart: bool,
    pub salvage: bool,
    pub tunables: Arc<Tunables>,
    pub syslog: Option<PathBuf>,
    pub ignored: Vec<String>,
    /// A warning for each variable that nothing reads.
    pub variable_warnings: Vec<String>,
    pub pidfile: Option<PathBuf>,
    pub flush_enabled: bool,
    pub verbosity: u32,
    pub log_format: LogFormat,
    /// The longest that a request waits.
    pub patience: Duration,
    pub busy_poll: Duration,
    pub cluster: Option<ClusterConfig>,
}

/// What the `config` command may change while the node runs.
#[derive(Debug)]
pub struct Tunables {
    pub async_logging: AtomicBool,
    pub pct_snapshot: AtomicU32,
    pub min_logsize_mb: AtomicU32,
    pub conn_limit: AtomicU32,
    /// For lists, sets, maps and b+trees.
    pub max_elements: [AtomicU32; 4],
    pub max_element_bytes: AtomicU32,
    pub max_stats_prefixes: AtomicU32,
    /// ARCUS's, which is only shown.
    pub scrub_count: AtomicU32,
}

impl Tunables {
    pub const CONNECTIONS: RangeInclusive<u32> = 1..=1 << 24;
    pub const ELEMENTS: RangeInclusive<u32> = 10_000..=1_000_000;
    pub const ELEMENT_BYTES: RangeInclusive<u32> = 1 << 10..=32 << 10;

    pub fn new(settings: &Settings) -> Result<Self> {
        let elements = |name, given: Option<u32>| {
            within(name, given.unwrap_or(50_000), Self::ELEMENTS).map(AtomicU32::new)
        };
        let element_bytes = settings
            .max_element_bytes
            .map_or(16 << 10, |size| size.0.try_into().unwrap_or(u32::MAX));
        Ok(Self {
            async_logging: (settings.durability == Some(Durability::Async)).into(),
            pct_snapshot: settings.chkpt_interval_pct_snapshot.unwrap_or(100).into(),
            min_logsize_mb: settings.chkpt_interval_min_logsize.unwrap_or(256).into(),
            conn_limit: within(
                "conn_limit (-c)",
                settings.conn_limit.unwrap_or(1024),
                Self::CONNECTIONS,
            )?
            .into(),
            max_elements: [
                elements("max_list_size", settings.max_list_size)?,
                elements("max_set_size", settings.max_set_size)?,
                elements("max_map_size", settings.max_map_size)?,
                elements("max_btree_size", settings.max_btree_size)?,
            ],
            max_element_bytes: within("max_element_bytes", element_bytes, Self::ELEMENT_BYTES)?
                .into(),
            max_stats_prefixes: 50.into(),
            scrub_count: 96.into(),
        })
    }
}

fn within<T: PartialOrd + Display>(name: &str, value: T, range: RangeInclusive<T>) -> Result<T> {
    ensure!(
        range.contains(&value),
        "{name} is {value}; expected {} to {}",
        range.start(),
        range.end()
    );
    Ok(value)
}

fn size_within(name: &str, bytes: usize, range: RangeInclusive<usize>) -> Result<usize> {
    let [value, least, most] = [bytes, *range.start(), *range.end()].map(show_size);
    ensure!(range.contains(&bytes), "{name} is {value}; expected {least} to {most}");
    Ok(bytes)
}

fn millis_within(name: &str, millis: u64, least: u64) -> Result<Duration> {
    within(name, millis, least..=3_600_000).map(Duration::from_millis)
}

/// The memory that a log of such segments may have. A digest lists them all, and must leave room
/// for an item behind it.
pub fn memory_range(segment_len: usize) -> RangeInclusive<usize> {
    (8 * segment_len).max(4 << 20)..=segment_len * (segment_len / 512)
}

impl Config {
    /// Whether spilled segments may be written here: this node's own, or other members'.
    pub fn has_archive(&self) -> bool {
        self.when_full == WhenFull::Spill || self.cluster.is_some()
    }

    /// Whether clients need a password or TLS.
    pub fn is_guarded(&self) -> bool {
        self.auth_file.is_some() || self.tls.is_some()
    }

    pub fn new(settings: &Settings) -> Result<Self> {
        // memcached's users write -p 0 beside a Unix socket.
        let least_port = u16::from(settings.unix_socket.is_none());
        let port = within("port (-p)", settings.port.unwrap_or(11211), least_port..=u16::MAX)?;
        let tls = TlsConfig::new(settings)?;
        let listen = addresses::endpoints(settings, port, tls.as_ref())?;
        let http = settings.http.as_deref().map(resolve_http).transpose()?;
        ensure!(
            settings.unix_socket.is_some() || listen.iter().all(|it| Some(it.address) != http),
            "http is the clients' address too; it needs a port of its own"
        );
        let mask = settings.unix_mask.as_deref().unwrap_or("700");
        let mask =
            u32::from_str_radix(mask, 8).ok().filter(|&mode| mode <= 0o777).with_context(|| {
                format!("unix_mask (-a) is `{mask}`; expected permissions in octal, such as 770")
            })?;

        let segment_len = size_within(
            "segment_size",
            settings.segment_size.map_or(8 << 20, |size| size.0),
            128 << 10..=8 << 20,
        )?;
        ensure!(
            segment_len.is_power_of_two(),
            "segment_size is {}; expected a power of two",
            show_size(segment_len)
        );
        let memory = settings.memory_limit.or_else(|| memory_in_container(1, settings));
        let memory = memory.map_or(memory::DEFAULT_MEMORY, |size| size.0);
        let memory_range = memory_range(segment_len);
        let largest_value = segment_len / 4 * 3;
        let max_value_len =
            settings.max_item_size.map_or(largest_value.min(1 << 20), |size| size.0);

        let data_dir = settings.data_dir.clone().unwrap_or_else(|| DEFAULT_DATA_DIR.into());
        let cluster = ClusterConfig::new(settings, listen[0].address, &data_dir)?;
        let durability = settings.durability.unwrap_or(Durability::Sync);
        ensure!(
            durability != Durability::Off || cluster.is_none(),
            "durability is `off`, but a cluster always replicates; expected `sync` or `async`"
        );
        // A lone node that is told where some of its files go keeps none under the working directory.
        let is_durable_alone = durability != Durability::Off && cluster.is_none();
        let given_path = settings.data_path.as_ref().or(settings.logs_path.as_ref());
        let given_path = given_path.filter(|_| is_durable_alone && settings.data_dir.is_none());
        let former_dir = given_path.map(|_| PathBuf::from(DEFAULT_DATA_DIR));
        let data_dir = given_path.cloned().unwrap_or(data_dir);
        let data_path = settings.data_path.clone().unwrap_or_else(|| data_dir.clone());
        let node_name = cluster.as_ref().map(|it| &*it.name);
        let tier = TierConfig::new(settings, &data_dir, former_dir.as_deref(), node_name)?;
        Ok(Self {
            listen,
            http,
            auth_file: settings.auth_file.clone(),
            tls,
            log_format: settings.log_format.unwrap_or(LogFormat::Text),
            when_full: settings.when_full.unwrap_or(match durability {
                _ if !tier.caches.is_empty() => WhenFull::Spill,
                Durability::Off => WhenFull::Evict,
                _ => WhenFull::Refuse,
            }),
            sticky_limit: settings.sticky_limit.map_or(usize::MAX, |size| size.0),
            tier,
            threads: within("threads (-t)", settings.threads.unwrap_or_else(cores), 1..=1024)?,
            unix_socket: settings.unix_socket.clone().map(|path| (path, mask)),
            backlog: within(
                "listen_backlog (-b)",
                settings.listen_backlog.unwrap_or(1024),
                1..=1 << 30,
            )?,
            dialect: settings.dialect.unwrap_or(Dialect::Memcached),
            protocols: settings.protocol.unwrap_or(Protocols::Auto),
            idle_timeout: settings
                .idle_timeout
                .filter(|&seconds| seconds > 0)
                .map(Duration::from_secs),
            dumping_enabled: settings.disable_dumping != Some(true),
            daemon: settings.daemon,
            user: settings.user.clone(),
            memory: size_within("memory_limit (-m)", memory, memory_range)?,
            buffer_memory: size_within(
                "buffer_memory",
                settings.buffer_memory.map_or(memory::default_buffer_memory(memory), |size| size.0),
                memory::BUFFER_MEMORY_RANGE,
            )?,
            segment_len,
            max_value_len: size_within(
                "max_item_size (-I)",
                max_value_len,
                1 << 10..=largest_value,
            )?,
            cleaner_threads: within(
                "cleaner_threads",
                settings.cleaner_threads.unwrap_or((cores() / 2).clamp(2, 8)),
                1..=64,
            )?,
            compaction: settings.compaction != Some(false),
            durability,
            data_dir,
            logs_path: settings.logs_path.clone().unwrap_or_else(|| data_path.clone()),
            data_path,
            former_data_path: former_dir.filter(|_| settings.data_path.is_none()),
            instant_restart: settings.instant_restart != Some(false),
            salvage: settings.salvage,
            tunables: Arc::new(Tunables::new(settings)?),
            syslog: settings.syslog.clone(),
            ignored: settings.ignored.clone(),
            variable_warnings: settings.variable_warnings.clone(),
            pidfile: settings.pidfile.clone(),
            flush_enabled: settings.disable_flush_all != Some(true),
            verbosity: settings.verbose.into(),
            patience: millis_within(
                "request_timeout_ms",
                settings.request_timeout_ms.unwrap_or(5000),
                10,
            )?,
            busy_poll: Duration::from_micros(within(
                "busy_poll_us",
                settings.busy_poll_us.unwrap_or(1000),
                0..=10_000,
            )?),
            cluster,
        })
    }
}
