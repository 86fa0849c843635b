//! The lines that name no key.

use super::classic::BAD_EXPIRY;
use super::request::{BAD_LINE, BAD_VALUE, Line, Parsed};
use super::words::{signed, unsigned};
use crate::config::Dialect;
use crate::index::{Index, Seed, SlotSet};
use crate::protocol::{Control, Export, StatsGroup, Tunable, arcus};
use crate::store::Expiry;

const MAX_PREFIX_LEN: usize = 250;

pub fn control(name: &[u8], line: &mut Line<'_, '_>) -> Parsed<Control> {
    if matches!(name, b"flush_all" | b"verbosity" | b"cache_memlimit") {
        line.take_noreply();
    }
    let number = |word: Option<&[u8]>| Some(unsigned(word?)?.try_into().unwrap_or(u32::MAX));
    Ok(match (name, line.words.word()) {
        (b"version", _) => Control::Version,
        (b"quit", _) => Control::Quit,
        (b"mn", _) => Control::Noop,
        (b"ready", None) => Control::Ready,
        (b"checkpoint", None) => Control::Checkpoint,
        (b"refresh_certs", None) => Control::Reload,
        (b"export", Some(seed)) => Control::Export(export(seed, line).ok_or(BAD_LINE)?),
        (b"cluster", Some(b"status")) => Control::ClusterStatus,
        (b"cluster", Some(b"drain")) => Control::Drain,
        (b"scrub", None | Some(b"stale")) => Control::Scrub,
        (b"scrub", _) => return Err(BAD_LINE.into()),
        (b"flush_all", delay) => Control::Flush { when: moment(delay, line)?, prefix: None },
        (b"flush_prefix", Some(prefix)) => {
            line.take_noreply();
            let prefix = Some(prefix_named(prefix)?);
            Control::Flush { when: moment(line.words.word(), line)?, prefix }
        }
        (b"verbosity", level) => Control::Verbosity(number(level).ok_or(BAD_LINE)?),
        (b"cache_memlimit", limit) => number(limit).map_or(Control::Unknown, Control::MemoryLimit),
        (b"stats", Some(b"prefixes")) => Control::PrefixStats(Vec::new()),
        (b"stats", Some(b"prefixlist")) => match line.words.word() {
            Some(b"item") => {
                let names = std::iter::from_fn(|| line.words.word()).map(prefix_named);
                Control::PrefixStats(names.collect::<Parsed<_>>()?)
            }
            _ => return Err("CLIENT_ERROR subcommand(item) is required".into()),
        },
        (b"stats", group) => {
            match (StatsGroup::named(group.unwrap_or_default()), line.rules.dialect) {
                (None, Dialect::Arcus) => return Err("ERROR no matching stat".into()),
                (group, _) => group.map_or(Control::Unknown, Control::Stats),
            }
        }
        (b"scan", Some(subject)) if line.words.has_more() => arcus::scan(subject, &mut line.words)?,
        (b"lru_crawler", Some(b"metadump")) => match line.words.word() {
            // The log appears as one class.
            Some(b"all" | b"hash" | b"1") => Control::Dump(0),
            _ => return Err("BADCLASS invalid class id".into()),
        },
        (b"config", Some(b"get")) if line.words.word() == Some(b"cluster") => Control::Discovery,
        (b"config", Some(name)) => config(name, line)?,
        // A web page must not be able to smuggle commands in behind a request line.
        _ if std::iter::from_fn(|| line.words.word())
            .last()
            .is_some_and(|word| word.starts_with(b"HTTP/")) =>
        {
            Control::Close("ERROR this is a memcached port, not HTTP")
        }
        _ => Control::Unknown,
    })
}

fn export(seed: &[u8], line: &mut Line<'_, '_>) -> Option<Export> {
    let from = line.words.number().filter(|&from| from < Index::PLACES)?;
    let slots = SlotSet::from_hex(line.words.word()?)?;
    Some(Export { seed: Seed(unsigned(seed)?), from, slots })
}

fn moment(delay: Option<&[u8]>, line: &Line<'_, '_>) -> Parsed<Expiry> {
    match (delay.map_or(Some(0), signed), line.rules.dialect) {
        (None | Some(..0), Dialect::Arcus) => Err(BAD_LINE.into()),
        (None, _) => Err(BAD_EXPIRY.into()),
        (Some(0), _) => Ok(Expiry::In(0)),
        (Some(seconds), _) => Ok(line.rules.expiry(seconds)),
    }
}

fn prefix_named(name: &[u8]) -> Parsed<Vec<u8>> {
    match name {
        arcus::NO_PREFIX => Ok(Vec::new()),
        _ if name.len() > MAX_PREFIX_LEN => Err("CLIENT_ERROR too long prefix name".into()),
        _ => Ok(name.to_vec()),
    }
}

fn config(name: &[u8], line: &mut Line<'_, '_>) -> Parsed<Control> {
    let Some(&(_, tunable)) = Tunable::NAMES.iter().find(|(known, _)| known.as_bytes() == name)
    else {
        return if line.rules.dialect == Dialect::Arcus {
            Err(BAD_LINE.into())
        } else {
            Ok(Control::Unknown)
        };
    };
    let value = match (tunable, line.words.word()) {
        (_, None) => None,
        (Tunable::AsyncLogging, Some(b"on")) => Some(1),
        (Tunable::AsyncLogging, Some(b"off")) => Some(0),
        (Tunable::AsyncLogging, _) if line.rules.dialect == Dialect::Arcus => {
            return Err(BAD_VALUE.into());
        }
        (Tunable::AsyncLogging, _) => return Err(BAD_LINE.into()),
        (Tunable::Elements(_), Some(b"-1")) => Some(u32::MAX),
        (_, Some(word)) => Some(unsigned(word).and_then(|n| n.try_into().ok()).ok_or(BAD_LINE)?),
    };
    Ok(Control::Config(tunable, value))
}
