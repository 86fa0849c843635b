//! Writes records to a server in batches, and counts what became of each.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use clap::Args;

use super::record::{Body, Record, Requests, meta_key};
use crate::cli::client::{Client, Replies};
use crate::cli::login::LoginFlags;
use crate::cli::tally::Tally;
use crate::store::Expiry;

const MAX_BATCH_REQUESTS: usize = 2048;
const MAX_BATCH_LEN: usize = 2 << 20;
const EXISTS: &str = "the server has the key already";
const HOLDS_COLLECTION: &str = "CLIENT_ERROR the key holds a collection";

#[derive(Args)]
pub struct SinkArgs {
    /// Any node of the server that is to take the items
    #[arg(long, value_name = "HOST:PORT")]
    pub server: String,

    /// Leave the keys that the server has as they are, in place of replacing them
    #[arg(long)]
    pub keep_existing: bool,

    #[command(flatten)]
    login: LoginFlags,
}

/// A record whose requests are in the batch.
struct Sent {
    record: Record,
    requests: usize,
    /// To be sent if they succeed.
    last_request: Option<Vec<u8>>,
}

pub struct Sink {
    client: Client,
    replaces: bool,
    /// The server's `stats settings`.
    settings: BTreeMap<String, String>,
    requests: Requests,
    sent: Vec<Sent>,
    pub tally: Tally,
}

impl Sink {
    pub async fn open(args: &SinkArgs) -> Result<Self> {
        let mut client = args.login.dialer()?.connect(&args.server).await?;
        let lines = client.ask_list("stats settings", "STAT ").await?.unwrap_or_default();
        let pairs = lines.iter().filter_map(|line| line.strip_prefix("STAT ")?.split_once(' '));
        let settings: BTreeMap<_, _> =
            pairs.map(|(name, value)| (name.into(), value.into())).collect();
        settings
            .get("dialect")
            .with_context(|| format!("{} is not a ramlog server", args.server))?;
        let (requests, sent, tally) = Default::default();
        Ok(Self { client, replaces: !args.keep_existing, settings, requests, sent, tally })
    }

    pub async fn put(&mut self, record: Record) -> Result<()> {
        if matches!(record.expiry, Expiry::At(time) if time <= super::unix_time()) {
            self.tally.skip("expired");
        } else if let Some(reason) = self.misfit(&record) {
            self.tally.fail(&record.key, &reason);
        } else if !self.replaces && self.has_whole_collection(&record).await? {
            self.tally.skip(EXISTS);
        } else {
            self.add(record);
        }
        if self.requests.expected.len() >= MAX_BATCH_REQUESTS
            || self.requests.bytes.len() >= MAX_BATCH_LEN
        {
            self.flush().await?;
        }
        Ok(())
    }

    fn add(&mut self, record: Record) {
        let (before, has_sticky) =
            (self.requests.expected.len(), self.settings["dialect"] == "arcus");
        let last_request = record.write(has_sticky, self.replaces, &mut self.requests);
        self.sent.push(Sent {
            record,
            requests: self.requests.expected.len() - before,
            last_request,
        });
    }

    /// Found before anything under its key is deleted, or the server trims it without a word.
    fn misfit(&self, record: &Record) -> Option<String> {
        let exceeds = |name: &str, amount: u64| {
            let limit =
                self.settings.get(name)?.parse().ok().filter(|&limit: &u64| amount > limit)?;
            Some(format!("over the server's {name} of {limit}"))
        };
        match &record.body {
            _ if record.key.len() > 250 && self.settings["dialect"] != "arcus" => {
                Some("a key over 250 bytes needs a server with --dialect arcus".into())
            }
            Body::Value { data, .. } => exceeds("item_size_max", data.len() as u64),
            Body::Collection(attributes, elements) => {
                let longest =
                    crate::store::Element::list(elements).map(|it| it.data.len() as u64 + 2).max();
                let name = ["max_list_size", "max_set_size", "max_map_size", "max_btree_size"]
                    [attributes.shape as usize];
                exceeds(name, record.elements()?).or_else(|| exceeds("max_element_bytes", longest?))
            }
        }
    }

    /// One that is unreadable may be what an interrupted run has left.
    async fn has_whole_collection(&mut self, record: &Record) -> Result<bool> {
        let Body::Collection(..) = record.body else { return Ok(false) };
        let request = [b"getattr ", &*record.key, b" readable\r\n"].concat();
        let read = async |replies: &mut Replies| match &*replies.text().await? {
            "NOT_FOUND" => Ok(false),
            "ATTR_ERROR not found" => Ok(true),
            line if line.starts_with("ATTR ") => {
                replies.line().await.map(|_| line.ends_with("=on"))
            }
            line => Err(replies.unexpected(line)),
        };
        self.client.exchange(&request, read).await
    }

    async fn send(&mut self, requests: &[u8], count: usize) -> Result<Vec<String>> {
        let read = async |replies: &mut Replies| {
            let mut lines = Vec::with_capacity(count);
            while lines.len() < count {
                lines.push(replies.text().await?);
            }
            Ok(lines)
        };
        self.client.exchange(requests, read).await
    }

    /// Returns once the server has answered for every record.
    pub async fn flush(&mut self) -> Result<()> {
        while !self.sent.is_empty() {
            let (Requests { bytes, expected }, sent) =
                (std::mem::take(&mut self.requests), std::mem::take(&mut self.sent));
            let lines = self.send(&bytes, expected.len()).await?;
            let (mut replies, mut last_requests, mut unfinished) =
                (lines.iter().zip(expected), Vec::new(), Vec::new());
            for Sent { record, requests, last_request } in sent {
                let wrong = replies
                    .by_ref()
                    .take(requests)
                    .filter(|(line, expected)| !expected.contains(&line.as_str()));
                match (wrong.map(|(line, _)| line.as_str()).reduce(|first, _| first), last_request)
                {
                    (None, None) => self.tally.done(record.elements()),
                    (None, Some(request)) => {
                        last_requests.extend(request);
                        unfinished.push((record, false));
                    }
                    (Some("NS" | HOLDS_COLLECTION), _) if !self.replaces => self.tally.skip(EXISTS),
                    // A value does not replace a collection by itself.
                    (Some(HOLDS_COLLECTION), _) if meta_key(&record.key).1.is_empty() => {
                        last_requests.extend([b"delete ", &*record.key, b"\r\n"].concat());
                        unfinished.push((record, true));
                    }
                    (Some(line), _) => self.tally.fail(&record.key, line),
                }
            }
            let lines = self.send(&last_requests, unfinished.len()).await?;
            for ((record, goes_again), line) in unfinished.into_iter().zip(lines) {
                match (&*line, goes_again) {
                    ("DELETED" | "NOT_FOUND", true) => self.add(record),
                    ("OK" | "HD", false) => self.tally.done(record.elements()),
                    ("NOT_FOUND" | "NF", false) if record.expiry != Expiry::Never => {
                        self.tally.skip("expired")
                    }
                    _ => self.tally.fail(&record.key, &line),
                }
            }
        }
        Ok(())
    }
}
