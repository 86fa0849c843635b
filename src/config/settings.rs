//! Every setting, once: as a flag, a `RAMLOG_*` variable and a TOML key. None is checked here.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::builder::BoolishValueParser;
use clap::{ArgAction, Args};
use serde::{Deserialize, Deserializer, Serialize};

use super::choices::{Dialect, Durability, LogFormat, Protocols, WhenFull};
use super::peers::PeerFlags;
use super::size::{ByteSize, Megabytes};
use super::tier::SsdCache;

pub(super) const SYSLOG: &str = "/dev/log";
const CLIENTS: &str = "Clients";
const ACCESS: &str = "Passwords and TLS";
const DISK: &str = "Command log and snapshots";
const TIER: &str = "Spilling";
const CLUSTER: &str = "In a cluster";
const ETCD: &str = "etcd, for a cluster across machines";

#[derive(Args, Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// TOML file with any of these settings; flags and RAMLOG_* variables override it
    #[arg(long, env = "RAMLOG_CONFIG", value_name = "FILE")]
    #[serde(skip)]
    pub config: Option<PathBuf>,

    /// Check the settings and the files that they name, print them all, and start nothing
    #[arg(long)]
    #[serde(skip)]
    pub check: bool,

    /// TCP port for clients [default: 11211]
    #[arg(short, long, env = "RAMLOG_PORT")]
    pub port: Option<u16>,

    /// Addresses for clients, repeated or separated by commas [default: 127.0.0.1]
    #[arg(short, long, env = "RAMLOG_LISTEN", value_name = "ADDR")]
    #[serde(default, deserialize_with = "one_or_many")]
    pub listen: Option<Vec<String>>,

    /// Serve /metrics, /healthz, /readyz and a status page here [default: off]
    #[arg(long, env = "RAMLOG_HTTP", value_name = "ADDR")]
    pub http: Option<String>,

    /// Memory for the log, the index and the cleaner together [default: 1024, or what fits the container]
    #[arg(short, long, env = "RAMLOG_MEMORY_LIMIT", value_name = "MB")]
    pub memory_limit: Option<Megabytes>,

    /// Memory for all connections' buffers; a bare number is in MB [default: a sixteenth of -m, from 24m to 256m]
    #[arg(long, env = "RAMLOG_BUFFER_MEMORY", value_name = "SIZE")]
    pub buffer_memory: Option<Megabytes>,

    /// When a write is answered [default: sync]
    #[arg(long, env = "RAMLOG_DURABILITY", value_name = "MODE")]
    pub durability: Option<Durability>,

    /// Directory for all of the node's files [default: a lone node's --data-path or --logs-path, else ramlog-data]
    #[arg(long, env = "RAMLOG_DATA_DIR", value_name = "DIR")]
    pub data_dir: Option<PathBuf>,

    /// What a full memory does [default: spill with --ssd-cache, evict with durability off, else refuse]
    #[arg(long, env = "RAMLOG_WHEN_FULL", value_name = "WHAT")]
    pub when_full: Option<WhenFull>,

    /// The same as --when-full refuse
    #[arg(short = 'M', long, conflicts_with = "when_full")]
    #[serde(skip)]
    pub disable_evictions: bool,

    /// Most memory for ARCUS's sticky items, which are never evicted [default: no limit]
    #[arg(short = 'g', long, env = "RAMLOG_STICKY_LIMIT", value_name = "MB")]
    pub sticky_limit: Option<Megabytes>,

    /// Worker threads [default: one per core]
    #[arg(short, long, env = "RAMLOG_THREADS", value_name = "N")]
    pub threads: Option<usize>,

    /// Most client connections at one time [default: 1024]
    #[arg(short, long, env = "RAMLOG_CONN_LIMIT", value_name = "N")]
    pub conn_limit: Option<u32>,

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

    /// The form of the log's lines [default: text]
    #[arg(long, env = "RAMLOG_LOG_FORMAT", value_name = "FORMAT")]
    pub log_format: Option<LogFormat>,

    /// Longest that a request waits for a failover or the cleaner [default: 5000]
    #[arg(long, env = "RAMLOG_REQUEST_TIMEOUT_MS", value_name = "MS")]
    pub request_timeout_ms: Option<u64>,

    /// Under heavy traffic, how long a thread polls for more before it sleeps; 0 saves CPU [default: 1000]
    #[arg(long, env = "RAMLOG_BUSY_POLL_US", value_name = "MICROSECONDS")]
    pub busy_poll_us: Option<u64>,

    /// Most cleaner threads at work at one time [default: half the cores, from 2 to 8]
    #[arg(long, env = "RAMLOG_CLEANER_THREADS", value_name = "N")]
    pub cleaner_threads: Option<usize>,

    /// Compact segments in memory; false is only for measuring what that gains [default: true]
    #[arg(long, env = "RAMLOG_COMPACTION", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new())]
    pub compaction: Option<bool>,

    /// Size of a log segment, a power of two from 128k to 8m [default: 8m]
    #[arg(long, env = "RAMLOG_SEGMENT_SIZE", value_name = "SIZE")]
    pub segment_size: Option<ByteSize>,

    /// Run in the background, and log to syslog; returns once the node listens
    #[arg(short, long)]
    #[serde(skip)]
    pub daemon: bool,

    /// When started as root, run as this user
    #[arg(short, long, env = "RAMLOG_USER", value_name = "NAME")]
    pub user: Option<String>,

    /// Who wins where memcached and ARCUS disagree [default: memcached; arcus with -E or -e]
    #[arg(long, env = "RAMLOG_DIALECT", help_heading = CLIENTS)]
    pub dialect: Option<Dialect>,

    /// Unix socket for clients, in place of TCP
    #[arg(short = 's', long, env = "RAMLOG_UNIX_SOCKET", value_name = "FILE", help_heading = CLIENTS)]
    pub unix_socket: Option<PathBuf>,

    /// Permissions of the Unix socket, in octal [default: 700]
    #[arg(short = 'a', long, env = "RAMLOG_UNIX_MASK", value_name = "MODE", help_heading = CLIENTS)]
    pub unix_mask: Option<String>,

    /// The protocols that clients may speak [default: auto]
    #[arg(short = 'B', long, env = "RAMLOG_PROTOCOL", value_name = "NAME", help_heading = CLIENTS)]
    pub protocol: Option<Protocols>,

    /// Connections that may wait to be accepted [default: 1024]
    #[arg(short = 'b', long, env = "RAMLOG_LISTEN_BACKLOG", value_name = "N", help_heading = CLIENTS)]
    pub listen_backlog: Option<u32>,

    /// Close a connection that has been silent this long; 0 for never [default: 0]
    #[arg(long, env = "RAMLOG_IDLE_TIMEOUT", value_name = "SECONDS", help_heading = CLIENTS)]
    pub idle_timeout: Option<u64>,

    /// Refuse the commands that list keys; also a bare -X
    #[arg(long, env = "RAMLOG_DISABLE_DUMPING", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new(), help_heading = CLIENTS)]
    pub disable_dumping: Option<bool>,

    /// Most elements in a list, from 10000 to 1000000 [default: 50000]
    #[arg(long, env = "RAMLOG_MAX_LIST_SIZE", value_name = "N", help_heading = CLIENTS)]
    pub max_list_size: Option<u32>,

    /// The same for a set
    #[arg(long, env = "RAMLOG_MAX_SET_SIZE", value_name = "N", help_heading = CLIENTS)]
    pub max_set_size: Option<u32>,

    /// The same for a map
    #[arg(long, env = "RAMLOG_MAX_MAP_SIZE", value_name = "N", help_heading = CLIENTS)]
    pub max_map_size: Option<u32>,

    /// The same for a b+tree
    #[arg(long, env = "RAMLOG_MAX_BTREE_SIZE", value_name = "N", help_heading = CLIENTS)]
    pub max_btree_size: Option<u32>,

    /// Largest element with its line end, from 1k to 32k [default: 16k]
    #[arg(long, env = "RAMLOG_MAX_ELEMENT_BYTES", value_name = "SIZE", help_heading = CLIENTS)]
    pub max_element_bytes: Option<ByteSize>,

    /// File with a line of user:password for each user; clients must then log in
    #[arg(short = 'Y', long, env = "RAMLOG_AUTH_FILE", value_name = "FILE", help_heading = ACCESS)]
    pub auth_file: Option<PathBuf>,

    /// Clients must use TLS
    #[arg(short = 'Z', long, env = "RAMLOG_ENABLE_SSL", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new(), help_heading = ACCESS)]
    pub enable_ssl: Option<bool>,

    /// This server's certificate, followed by any intermediate ones, as PEM
    #[arg(long, env = "RAMLOG_SSL_CHAIN_CERT", value_name = "FILE", help_heading = ACCESS)]
    pub ssl_chain_cert: Option<PathBuf>,

    /// Its private key [default: in the certificate's file]
    #[arg(long, env = "RAMLOG_SSL_KEY", value_name = "FILE", help_heading = ACCESS)]
    pub ssl_key: Option<PathBuf>,

    /// Authorities that sign clients' certificates
    #[arg(long, env = "RAMLOG_SSL_CA_CERT", value_name = "FILE", help_heading = ACCESS)]
    pub ssl_ca_cert: Option<PathBuf>,

    /// Clients' certificates are 0 not asked for, 1 checked if sent, 2 or 3 required [default: 0]
    #[arg(long, env = "RAMLOG_SSL_VERIFY_MODE", value_name = "N", help_heading = ACCESS)]
    pub ssl_verify_mode: Option<u8>,

    /// 3 for TLS 1.3 only; nothing older than 1.2 is spoken [default: 2]
    #[arg(long, env = "RAMLOG_SSL_MIN_VERSION", value_name = "N", help_heading = ACCESS)]
    pub ssl_min_version: Option<u8>,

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

    /// A directory on a local SSD that caches spilled data, and its size; repeatable
    #[arg(long, env = "RAMLOG_SSD_CACHE", value_name = "PATH:SIZE", help_heading = TIER)]
    #[serde(default, deserialize_with = "one_or_many")]
    pub ssd_cache: Option<Vec<SsdCache>>,

    /// Directory in which spilled data is durable [default: archive in the data directory]
    #[arg(long, env = "RAMLOG_ARCHIVE_PATH", value_name = "DIR", help_heading = TIER)]
    pub archive_path: Option<PathBuf>,

    /// Keep this data set's sound files in a cache directory that has no metadata [default: false]
    #[arg(long, env = "RAMLOG_SSD_ADOPT_FILES", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new(), help_heading = TIER)]
    pub ssd_adopt_files: Option<bool>,

    /// How often a write to the cache is tried again while all its files are in use [default: 5]
    #[arg(long, env = "RAMLOG_SSD_WRITE_RETRIES", value_name = "N", help_heading = TIER)]
    pub ssd_write_retries: Option<u32>,

    /// The pause before each of those [default: 1000]
    #[arg(long, env = "RAMLOG_SSD_RETRY_MS", value_name = "MS", help_heading = TIER)]
    pub ssd_retry_ms: Option<u64>,

    #[command(flatten)]
    #[serde(skip)]
    pub peer: PeerFlags,

    /// Send the log to this syslog socket [default with -d or -X syslog_logger.so: /dev/log]
    #[arg(long, env = "RAMLOG_SYSLOG", value_name = "SOCKET")]
    pub syslog: Option<PathBuf>,

    /// What was accepted for a peer's sake, and has no effect.
    #[arg(skip)]
    #[serde(skip)]
    pub ignored: Vec<String>,

    /// A warning for each variable that nothing reads.
    #[arg(skip)]
    #[serde(skip)]
    pub variable_warnings: Vec<String>,

    /// The cluster's metadata store, shared by the nodes on this machine; makes this node a member
    #[arg(long, env = "RAMLOG_METADATA_FILE", value_name = "FILE", help_heading = CLUSTER)]
    pub metadata_file: Option<PathBuf>,

    /// This node's name, the same at every start [default: its --advertise address]
    #[arg(long, env = "RAMLOG_NODE_NAME", value_name = "NAME", help_heading = CLUSTER)]
    pub node_name: Option<String>,

    /// This node's rack or availability zone; its replicas go to other zones
    #[arg(long, env = "RAMLOG_ZONE", value_name = "NAME", help_heading = CLUSTER)]
    pub zone: Option<String>,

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

    /// etcd's endpoints, repeated or separated by commas; makes this node a member
    #[arg(long, env = "RAMLOG_ETCD", value_name = "URL", help_heading = ETCD)]
    #[serde(default, deserialize_with = "one_or_many")]
    pub etcd: Option<Vec<String>>,

    /// Tells clusters in one etcd apart [default: made from the authority's key]
    #[arg(long, env = "RAMLOG_CLUSTER_NAME", value_name = "NAME", help_heading = ETCD)]
    pub cluster_name: Option<String>,

    /// Authorities that sign etcd's certificates [default: the system's]
    #[arg(long, env = "RAMLOG_ETCD_CA_FILE", value_name = "FILE", help_heading = ETCD)]
    pub etcd_ca_file: Option<PathBuf>,

    /// Client certificate for etcd
    #[arg(long, env = "RAMLOG_ETCD_CERT_FILE", value_name = "FILE", help_heading = ETCD)]
    pub etcd_cert_file: Option<PathBuf>,

    /// Its private key
    #[arg(long, env = "RAMLOG_ETCD_KEY_FILE", value_name = "FILE", help_heading = ETCD)]
    pub etcd_key_file: Option<PathBuf>,

    /// User to log in to etcd as
    #[arg(long, env = "RAMLOG_ETCD_USER", value_name = "NAME", help_heading = ETCD)]
    pub etcd_user: Option<String>,

    /// That user's password; other users of the machine can see a flag, so prefer the variable or the file
    #[arg(long, env = "RAMLOG_ETCD_PASSWORD", value_name = "TEXT", hide_env_values = true, help_heading = ETCD)]
    pub etcd_password: Option<String>,
}

fn one_or_many<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Option<Vec<T>>, D::Error> {
    let many = match toml::Value::deserialize(deserializer)? {
        one @ toml::Value::String(_) => toml::Value::Array(vec![one]),
        many => many,
    };
    many.try_into().map_err(serde::de::Error::custom)
}

fn is_zero(count: &u8) -> bool {
    *count == 0
}
