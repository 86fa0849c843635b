//! Lists the keys of a live memcached or ARCUS server, into a temporary file.
//!
//! All are listed before any is read, since reading reorders the lists that memcached walks.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Seek, Write};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use indicatif::ProgressBar;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode, percent_encode};

use crate::cli::client::Client;

/// memcached has one crawler, which may be at its own work.
const BUSY_PAUSE: Duration = Duration::from_millis(250);
const BUSY_TRIES: usize = 240;

pub struct Key {
    pub name: Vec<u8>,
    /// A Unix time, or 0 if there is none or the list does not say.
    pub expires: u32,
}

pub struct KeyList {
    file: BufWriter<File>,
    bar: ProgressBar,
}

impl KeyList {
    pub async fn fetch(client: &mut Client) -> Result<Self> {
        let file =
            tempfile::tempfile().context("cannot make a file for the list of keys; see TMPDIR")?;
        let style = indicatif::ProgressStyle::with_template("listing: {human_pos} keys")?;
        let mut this =
            Self { file: BufWriter::new(file), bar: ProgressBar::no_length().with_style(style) };
        // `hash` misses no key that clients touch meanwhile, but older releases lack it.
        let mut refusals = Vec::new();
        for classes in ["hash", "all"] {
            refusals.extend(this.dump(client, classes).await?);
            if refusals.is_empty() || refusals.len() == 1 && classes == "all" {
                this.bar.finish_and_clear();
                return Ok(this);
            }
        }
        if let Some(refusal) = this.scan(client).await? {
            bail!(
                "the source lists no keys: it answers `{}` to `lru_crawler metadump`, and `{refusal}` to `scan key`",
                refusals[1]
            );
        }
        this.bar.finish_and_clear();
        Ok(this)
    }

    pub fn len(&self) -> u64 {
        self.bar.position()
    }

    fn add(&mut self, key: &[u8], expires: u32) -> Result<()> {
        self.bar.inc(1);
        writeln!(self.file, "{} {expires}", percent_encode(key, NON_ALPHANUMERIC))
            .context("cannot write the list of keys; see TMPDIR")
    }

    /// Returns the server's answer if that is a refusal.
    async fn dump(&mut self, client: &mut Client, classes: &str) -> Result<Option<String>> {
        let mut line = String::new();
        for _ in 0..BUSY_TRIES {
            line = client.ask(&format!("lru_crawler metadump {classes}")).await?;
            if !line.starts_with("BUSY") {
                break;
            }
            tokio::time::sleep(BUSY_PAUSE).await;
        }
        if line != "END" && !line.starts_with("key=") {
            return Ok(Some(line));
        }
        while line != "END" {
            let field = |name| line.split(' ').find_map(|field| field.strip_prefix(name));
            let key = field("key=").ok_or_else(|| client.replies.unexpected(&line))?;
            let expires = field("exp=").and_then(|time| time.parse().ok()).unwrap_or(0);
            self.add(&percent_decode(key.as_bytes()).collect::<Vec<_>>(), expires)?;
            line = client.replies.text().await?;
        }
        Ok(None)
    }

    /// The same.
    async fn scan(&mut self, client: &mut Client) -> Result<Option<String>> {
        let mut cursor = "0".to_owned();
        loop {
            let line = client.ask(&format!("scan key {cursor} count 2000")).await?;
            let ["KEYS", count, next] = line.split(' ').collect::<Vec<_>>()[..] else {
                return Ok(Some(line));
            };
            for _ in 0..count.parse::<u32>()? {
                // Its type and its expiry follow the key.
                let row = client.replies.line().await?;
                self.add(row.rsplitn(3, |&byte| byte == b' ').last().unwrap_or_default(), 0)?;
            }
            client.replies.line().await?;
            if next == "0" {
                return Ok(None);
            }
            cursor = next.into();
        }
    }

    pub fn into_keys(self) -> Result<impl Iterator<Item = Result<Key>>> {
        let mut file = self.file.into_inner()?;
        file.rewind()?;
        Ok(BufReader::new(file).lines().map(|line| {
            let line = line?;
            let (key, expires) = line.split_once(' ').context("the list of keys is damaged")?;
            Ok(Key { name: percent_decode(key.as_bytes()).collect(), expires: expires.parse()? })
        }))
    }
}
