//! ARCUS's engine settings: `-e 'key=value;…'`, and the file that `config_file` names.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::choices::WhenFull;
use super::settings::Settings;
use super::size::{ByteSize, Size};
use super::text::{read_text, unknown_setting};

const KEYS: [&str; 15] = [
    "eviction",
    "sticky_limit",
    "max_list_size",
    "max_set_size",
    "max_map_size",
    "max_btree_size",
    "max_element_bytes",
    "config_file",
    "use_persistence",
    "data_path",
    "logs_path",
    "async_logging",
    "chkpt_interval_pct_snapshot",
    "chkpt_interval_min_logsize",
    "instant_restart",
];

/// Keys that tune ARCUS's own internals.
const IGNORED: [&str; 9] = [
    "scrub_count",
    "use_cas",
    "verbose",
    "num_threads",
    "preallocate",
    "factor",
    "chunk_size",
    "prefix_delimiter",
    "max_stats_prefixes",
];

/// The settings in `text`, and the keys that have no effect here.
pub fn parse(text: &str) -> Result<(Settings, Vec<String>)> {
    let mut parsed = Default::default();
    text.split(';').try_for_each(|pair| apply(&mut parsed, pair, true)).context("-e")?;
    Ok(parsed)
}

fn apply(parsed: &mut (Settings, Vec<String>), pair: &str, may_include: bool) -> Result<()> {
    if pair.trim().is_empty() {
        return Ok(());
    }
    let (key, value) =
        pair.split_once('=').with_context(|| format!("`{}` is not key=value", pair.trim()))?;
    let (key, value, settings) =
        (key.trim().to_ascii_lowercase(), value.trim().trim_matches('"'), &mut parsed.0);
    ensure!(!value.is_empty(), "{key} has no value");
    let number = || {
        value
            .parse()
            .map(Some)
            .map_err(|_| anyhow::anyhow!("{key} is `{value}`; expected a whole number"))
    };
    let size = || {
        value.parse::<ByteSize>().map_err(|error| anyhow::anyhow!("{key} is `{value}`; {error}"))
    };
    let switch = || match &*value.to_ascii_lowercase() {
        "true" | "on" | "yes" => Ok(Some(true)),
        "false" | "off" | "no" => Ok(Some(false)),
        _ => bail!("{key} is `{value}`; expected true or false"),
    };
    match &*key {
        "config_file" if may_include => {
            for (number, line) in (1..).zip(read_text(Path::new(value))?.lines()) {
                let comment = line
                    .match_indices('#')
                    .find(|(at, _)| *at == 0 || line[..*at].ends_with(char::is_whitespace));
                let line = &line[..comment.map_or(line.len(), |(at, _)| at)];
                apply(parsed, line.trim().trim_end_matches(';'), false)
                    .with_context(|| format!("{value}, line {number}"))?;
            }
        }
        "use_persistence" => settings.use_persistence = switch()?,
        "async_logging" => settings.async_logging = switch()?,
        "instant_restart" => settings.instant_restart = switch()?,
        "data_path" => settings.data_path = Some(value.into()),
        "logs_path" => settings.logs_path = Some(value.into()),
        "chkpt_interval_pct_snapshot" => settings.chkpt_interval_pct_snapshot = number()?,
        "chkpt_interval_min_logsize" => settings.chkpt_interval_min_logsize = number()?,
        "max_list_size" => settings.max_list_size = number()?,
        "max_set_size" => settings.max_set_size = number()?,
        "max_map_size" => settings.max_map_size = number()?,
        "max_btree_size" => settings.max_btree_size = number()?,
        "max_element_bytes" => settings.max_element_bytes = Some(size()?),
        "sticky_limit" => settings.sticky_limit = Some(Size(size()?.0)),
        // True is ARCUS's default, and must not make a durable node drop items.
        "eviction" if switch()? == Some(false) => settings.when_full = Some(WhenFull::Refuse),
        "eviction" => parsed.1.push(key),
        _ if IGNORED.contains(&&*key) => parsed.1.push(key),
        _ => bail!(unknown_setting(&key, KEYS.into_iter().chain(IGNORED))),
    }
    Ok(())
}
