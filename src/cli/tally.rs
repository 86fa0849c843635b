//! How a long command is getting on, and in the end what it did and what it left out.

use std::collections::BTreeMap;
use std::io::Write;

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// Further reasons are counted together.
const MAX_REASONS: usize = 32;

/// It is drawn only on a terminal. `counts` is a template for the figures behind it.
pub fn progress_bar(what: &'static str, len: u64, counts: &str) -> ProgressBar {
    let style =
        ProgressStyle::with_template(&format!("{{msg}} {{wide_bar}} {counts}, {{eta}} left"));
    let bar = ProgressBar::new(len).with_style(style.expect("the template is valid"));
    bar.with_message(what).with_finish(ProgressFinish::AndClear)
}

pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

#[derive(Default)]
pub struct Tally {
    items: u64,
    collections: u64,
    elements: u64,
    /// By reason. Nothing is wrong with these.
    skipped: BTreeMap<&'static str, u64>,
    /// By reason, with the first key.
    failed: BTreeMap<String, (u64, String)>,
}

impl Tally {
    /// With the number of its elements, if it is a collection.
    pub fn done(&mut self, elements: Option<u64>) {
        self.items += 1;
        self.collections += u64::from(elements.is_some());
        self.elements += elements.unwrap_or(0);
    }

    pub fn add_element(&mut self) {
        self.elements += 1;
    }

    pub fn skip(&mut self, reason: &'static str) {
        *self.skipped.entry(reason).or_default() += 1;
    }

    pub fn fail(&mut self, key: &[u8], reason: &str) {
        let has_room = self.failed.len() < MAX_REASONS || self.failed.contains_key(reason);
        let reason =
            if has_room { reason.replace(char::is_control, "?") } else { "other reasons".into() };
        let example = || (0, key[..key.len().min(100)].escape_ascii().to_string());
        self.failed.entry(reason).or_insert_with(example).0 += 1;
    }

    pub fn items(&self) -> u64 {
        self.items
    }

    /// Prints the counts, also after an error. Fails unless all is done that could be.
    pub fn report(&self, verb: &str, ended: Result<()>) -> Result<()> {
        let mut out = std::io::stdout().lock();
        let (skipped, failed) =
            (self.skipped.values().sum::<u64>(), self.failed.values().map(|it| it.0).sum::<u64>());
        write!(out, "{verb} {}", counted(self.items, "item"))?;
        if self.collections > 0 {
            let [collections, elements] =
                [(self.collections, "collection"), (self.elements, "element")]
                    .map(|(count, noun)| counted(count, noun));
            write!(out, ", among them {collections} with {elements}")?;
        }
        writeln!(out, "; skipped {skipped}; failed {failed}")?;
        for (reason, count) in &self.skipped {
            writeln!(out, "  skipped {count}: {reason}")?;
        }
        for (reason, (count, key)) in &self.failed {
            writeln!(out, "  failed {count}: {reason} (first key: {key})")?;
        }
        ended.map_err(|error| {
            error.context("stopped before the end; it is safe to run this again")
        })?;
        ensure!(failed == 0, "{} failed; it is safe to run this again", counted(failed, "item"));
        Ok(())
    }
}
