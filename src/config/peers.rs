//! memcached's and ARCUS's flags that are no settings of ours. Each stands for one, or only tunes
//! a peer's internals and is ignored, or asks for what ramlog lacks and is refused.

use anyhow::{Context, Result, bail};
use clap::Args;

use super::engine;
use super::settings::{SYSLOG, Settings};
use super::text::unknown_setting;

const PEERS: &str = "From memcached and ARCUS (their tuning flags are accepted too)";

/// Keys of `-o` that tune memcached's internals.
const IGNORED_OPTIONS: &[&str] = &[
    "disallow_drop_privileges",
    "hash_algorithm",
    "hashpower",
    "hot_lru_pct",
    "hot_max_factor",
    "inline_ascii_resp",
    "lru_crawler",
    "lru_crawler_sleep",
    "lru_crawler_tocrawl",
    "lru_maintainer",
    "maxconns_fast",
    "modern",
    "no_chunked_items",
    "no_drop_privileges",
    "no_hashexpand",
    "no_inline_ascii_resp",
    "no_lru_crawler",
    "no_lru_maintainer",
    "no_maxconns_fast",
    "no_modern",
    "no_slab_automove",
    "no_slab_reassign",
    "read_buf_mem_limit",
    "resp_obj_mem_limit",
    "slab_automove",
    "slab_automove_freeratio",
    "slab_automove_ratio",
    "slab_automove_window",
    "slab_chunk_max",
    "slab_reassign",
    "slab_sizes",
    "ssl_kernel_tls",
    "ssl_session_cache",
    "ssl_wbuf_size",
    "tail_repair_time",
    "temporary_ttl",
    "track_sizes",
    "warm_lru_pct",
    "warm_max_factor",
    "watcher_logbuf_size",
    "worker_logbuf_size",
];

/// Keys of `-o` that are settings here too.
const OPTIONS: [&str; 6] = [
    "idle_timeout",
    "ssl_chain_cert",
    "ssl_key",
    "ssl_ca_cert",
    "ssl_verify_mode",
    "ssl_min_version",
];

#[derive(Args, Clone, Debug, Default)]
pub struct PeerFlags {
    /// ARCUS engine settings: 'key=value;…' or config_file=FILE
    #[arg(short = 'e', long, value_name = "SETTINGS", help_heading = PEERS)]
    engine_config: Option<String>,

    /// ARCUS extension; syslog_logger.so sends the log to syslog
    #[arg(short = 'X', long, value_name = "NAME", num_args = 0..=1, default_missing_value = "", help_heading = PEERS)]
    extension: Vec<String>,

    /// memcached's options, separated by commas; idle_timeout and the ssl_ settings have an effect
    #[arg(short = 'o', long, value_name = "OPTIONS", value_delimiter = ',', help_heading = PEERS)]
    extended: Vec<String>,

    #[arg(short = 'E', hide = true)]
    engine: Option<String>,
    #[arg(short = 'f', long, hide = true)]
    slab_growth_factor: Option<String>,
    #[arg(short = 'n', long, hide = true)]
    slab_min_size: Option<String>,
    #[arg(short = 'R', long, hide = true)]
    max_reqs_per_event: Option<String>,
    #[arg(short = 'N', long, alias = "napi_ids", hide = true)]
    napi_ids: Option<String>,
    #[arg(short = 'U', long, hide = true)]
    udp_port: Option<String>,
    #[arg(short = 'D', hide = true)]
    delimiter: Option<String>,
    #[arg(short = 'r', long, hide = true)]
    enable_coredumps: bool,
    #[arg(short = 'L', long, hide = true)]
    enable_largepages: bool,
    #[arg(short = 'C', long, hide = true)]
    disable_cas: bool,
    #[arg(short = 'W', long, hide = true)]
    disable_watch: bool,
    #[arg(short = 'q', hide = true)]
    disable_detailed_stats: bool,

    #[arg(short = 'k', long, hide = true)]
    lock_memory: bool,
    #[arg(short = 'A', long, hide = true)]
    enable_shutdown: bool,
    #[arg(short = 'S', long, hide = true)]
    pub(super) enable_sasl: bool,
    #[arg(short = 'z', hide = true)]
    zookeeper: Option<String>,
    #[arg(long, hide = true)]
    memory_file: Option<String>,
}

impl PeerFlags {
    pub fn is_arcus(&self) -> bool {
        self.engine.is_some() || self.engine_config.is_some()
    }

    /// The settings that they stand for, and those of them that have no effect.
    pub fn translate(&self) -> Result<(Settings, Vec<String>)> {
        self.refuse_what_is_lacking()?;
        let (mut settings, mut ignored) =
            self.engine_config.as_deref().map(engine::parse).transpose()?.unwrap_or_default();
        for name in &self.extension {
            match name {
                _ if name.is_empty() => settings.disable_dumping = Some(true),
                _ if name.contains("syslog_logger") => settings.syslog = Some(SYSLOG.into()),
                _ if name.contains("ascii_scrub") => ignored.push(format!("-X {name}")),
                _ => bail!(
                    "-X {name}: ramlog loads no extensions; it knows syslog_logger.so and ascii_scrub.so"
                ),
            }
        }
        for option in &self.extended {
            if !apply_option(option, &mut settings).with_context(|| format!("-o {option}"))? {
                ignored.push(format!("-o {option}"));
            }
        }
        // memcached's SASL takes a file of the same form from this variable.
        let sasl_file = std::env::var_os("MEMCACHED_SASL_PWDB").filter(|_| self.enable_sasl);
        settings.auth_file = sasl_file.map(Into::into);
        let values = [
            ('E', &self.engine),
            ('f', &self.slab_growth_factor),
            ('n', &self.slab_min_size),
            ('R', &self.max_reqs_per_event),
            ('N', &self.napi_ids),
            ('U', &self.udp_port),
            ('D', &self.delimiter),
        ];
        ignored.extend(
            values.iter().filter_map(|(flag, value)| Some(format!("-{flag} {}", value.as_ref()?))),
        );
        let switches = [
            ('r', self.enable_coredumps),
            ('L', self.enable_largepages),
            ('C', self.disable_cas),
            ('W', self.disable_watch),
            ('q', self.disable_detailed_stats),
        ];
        ignored.extend(switches.iter().filter(|(_, on)| *on).map(|(flag, _)| format!("-{flag}")));
        Ok((settings, ignored))
    }

    fn refuse_what_is_lacking(&self) -> Result<()> {
        let is_path = |text: &String| !text.trim().is_empty() && !text.contains('=');
        let lacking = [
            (
                self.udp_port.as_ref().is_some_and(|port| port != "0"),
                "-U: ramlog has no UDP; use -U 0",
            ),
            (
                self.delimiter.as_ref().is_some_and(|it| it != ":"),
                "-D: a prefix always ends with `:`",
            ),
            (self.lock_memory, "-k: ramlog does not lock its memory"),
            (self.enable_shutdown, "-A: ramlog has no shutdown command; SIGTERM stops it cleanly"),
            (self.zookeeper.is_some(), "-z: ramlog does not use ZooKeeper; see `ramlog cluster`"),
            (
                self.memory_file.is_some() || self.engine_config.as_ref().is_some_and(is_path),
                "-e: expected key=value; ramlog has no memory file, and keeps its data in --data-dir",
            ),
        ];
        lacking.iter().find(|(asked, _)| *asked).map_or(Ok(()), |(_, why)| bail!(*why))
    }
}

/// False if it has no effect.
fn apply_option(option: &str, settings: &mut Settings) -> Result<bool> {
    let (key, value) = option.split_once('=').unwrap_or((option, ""));
    let (key, value) = (key.trim(), value.trim());
    let file = || (!value.is_empty()).then(|| Some(value.into())).context("expected a file");
    let number = || value.parse().map(Some).ok().context("expected a number from 0 to 3");
    match key {
        "idle_timeout" => settings.idle_timeout = Some(value.parse().context("expected seconds")?),
        "ssl_chain_cert" => settings.ssl_chain_cert = file()?,
        "ssl_key" => settings.ssl_key = file()?,
        "ssl_ca_cert" => settings.ssl_ca_cert = file()?,
        "ssl_verify_mode" => settings.ssl_verify_mode = number()?,
        "ssl_min_version" => settings.ssl_min_version = number()?,
        "ssl_keyformat" if value == "1" || value.eq_ignore_ascii_case("pem") => return Ok(false),
        "ssl_keyformat" => bail!("ramlog reads keys only as PEM"),
        "ssl_ciphers" => {
            bail!("ramlog has no choice of ciphers; all of its own are ECDHE with AEAD")
        }
        _ if IGNORED_OPTIONS.contains(&key) => return Ok(false),
        _ if key.starts_with("ext_") => {
            bail!("ramlog has no extstore; --ssd-cache PATH:SIZE does its job")
        }
        _ if key.starts_with("proxy_") => {
            bail!("ramlog has no proxy; any node of a cluster takes any key")
        }
        _ => bail!(unknown_setting(key, IGNORED_OPTIONS.iter().copied().chain(OPTIONS))),
    }
    Ok(true)
}
