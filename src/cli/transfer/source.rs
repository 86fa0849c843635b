//! Reads items from a live memcached or ARCUS server, with whichever commands it has.

use std::collections::BTreeMap;

use anyhow::{Context, Result};

use super::keys::Key;
use super::record::{Body, Record, family, is_text, meta_key};
use super::sink::Sink;
use crate::cli::client::{Client, Replies};
use crate::protocol::{bkey, hex, overflow};
use crate::store::{Attributes, Element, Expiry, MAX_BYTES_LEN, Shape};

const GONE: &str = "expired, evicted or deleted since it was listed";

pub struct Source {
    pub client: Client,
    has_meta: bool,
    has_attributes: bool,
}

/// What is known of an item before its value or elements are read.
struct Heading {
    key: Vec<u8>,
    expiry: Expiry,
    /// A collection's, with its flags.
    collection: Option<(Attributes, u32)>,
}

fn is_error(line: &str) -> bool {
    line.split(' ').next().is_some_and(|word| word.ends_with("ERROR") || word == "TYPE_MISMATCH")
}

impl Source {
    pub async fn new(mut client: Client) -> Result<Self> {
        let has_meta = client.ask("mn").await? == "MN";
        let probe = format!("getattr {:016x} type", fastrand::u64(..));
        let has_attributes = client.ask(&probe).await? == "NOT_FOUND";
        Ok(Self { client, has_meta, has_attributes })
    }

    /// Each item goes to the sink as soon as it is read.
    pub async fn copy(&mut self, keys: Vec<Key>, sink: &mut Sink) -> Result<()> {
        let (mut described, mut meta, mut headings) = (Vec::new(), Vec::new(), Vec::new());
        for Key { name: key, expires } in keys {
            if self.has_attributes && is_text(&key) {
                described.push(key);
            } else if self.has_meta {
                meta.push(key);
            } else if is_text(&key) {
                let expiry = if expires == 0 { Expiry::Never } else { Expiry::At(expires) };
                headings.push(Heading { key, expiry, collection: None });
            } else {
                sink.tally
                    .fail(&key, "the source has no text command for a key with a space in it");
            }
        }
        self.copy_with_meta(meta, sink).await?;
        headings.extend(self.describe(described, sink).await?);
        let requests: Vec<_> = headings.iter().flat_map(Heading::request).collect();
        let read = async |replies: &mut Replies| {
            for heading in headings {
                heading.read(replies, sink).await?;
            }
            Ok(())
        };
        self.client.exchange(&requests, read).await
    }

    async fn copy_with_meta(&mut self, keys: Vec<Vec<u8>>, sink: &mut Sink) -> Result<()> {
        let request = |key: &Vec<u8>| {
            let (key, base64) = meta_key(key);
            [b"mg ", &*key, base64.as_bytes(), b" v f t u\r\n"].concat()
        };
        let requests: Vec<_> = keys.iter().flat_map(request).collect();
        let read = async |replies: &mut Replies| {
            for key in keys {
                let line = replies.text().await?;
                let words: Vec<_> = line.split(' ').collect();
                let flag =
                    |name: char| words.iter().skip(2).find_map(|word| word.strip_prefix(name));
                match (&words[..], flag('f'), flag('t')) {
                    (["VA", len, ..], Some(flags), Some(left)) => {
                        let (data, is_stale) =
                            (replies.block(len.parse()?).await?, flag('X').is_some());
                        if data.is_empty() && !is_stale && flag('Z').is_some() {
                            sink.tally.skip(super::PLACEHOLDER);
                            continue;
                        }
                        let body = Body::Value { data, is_stale };
                        let expiry =
                            if left == "-1" { Expiry::Never } else { Expiry::In(left.parse()?) };
                        sink.put(Record { key, flags: flags.parse()?, expiry, body }).await?;
                    }
                    (["EN", ..], ..) => sink.tally.skip(GONE),
                    _ if is_error(&line) => {
                        sink.tally.fail(&key, &format!("the source answers {line}"))
                    }
                    _ => return Err(replies.unexpected(&line)),
                }
            }
            Ok(())
        };
        self.client.exchange(&requests, read).await
    }

    async fn describe(&mut self, keys: Vec<Vec<u8>>, sink: &mut Sink) -> Result<Vec<Heading>> {
        let requests: Vec<_> =
            keys.iter().flat_map(|key| [b"getattr ", &**key, b"\r\n"].concat()).collect();
        let read =
            async |replies: &mut Replies| {
                let mut headings = Vec::new();
                for key in keys {
                    let (mut line, mut all) = (replies.text().await?, BTreeMap::new());
                    while let Some((name, value)) = line
                        .strip_prefix("ATTR ")
                        .and_then(|pair| pair.split_once('='))
                        .filter(|_| all.len() < 100)
                    {
                        all.insert(name.to_owned(), value.to_owned());
                        line = replies.text().await?;
                    }
                    match &*line {
                        "END" => headings.push(Heading::new(key, &all).with_context(|| {
                            format!("the source has unknown attributes: {all:?}")
                        })?),
                        "NOT_FOUND" => sink.tally.skip(GONE),
                        _ if is_error(&line) => {
                            sink.tally.fail(&key, &format!("the source answers {line}"))
                        }
                        _ => return Err(replies.unexpected(&line)),
                    }
                }
                Ok(headings)
            };
        self.client.exchange(&requests, read).await
    }
}

impl Heading {
    fn new(key: Vec<u8>, all: &BTreeMap<String, String>) -> Option<Self> {
        let get = |name: &str| all.get(name).map(String::as_str);
        let expiry = match get("expiretime")?.parse::<i64>().ok()? {
            0 => Expiry::Never,
            -1 => Expiry::Sticky,
            left => Expiry::In(left.try_into().unwrap_or(1)),
        };
        let shape = match get("type")? {
            "kv" => return Some(Self { key, expiry, collection: None }),
            name => {
                Shape::ALL
                    [["list", "set", "map", "b+tree"].iter().position(|known| *known == name)?]
            }
        };
        let [range, least] = ["maxbkeyrange", "minbkey"]
            .map(|name| get(name).and_then(|text| bkey(text.as_bytes())));
        let range = range.filter(|_| get("maxbkeyrange") != Some("0"));
        let attributes = Attributes {
            shape,
            overflow: overflow(get("overflowaction")?.as_bytes())?,
            readable: get("readable")? == "on",
            trimmed: get("trimmed") == Some("1"),
            hex: least.as_ref().or(range.as_ref()).map(|bkey| bkey.hex),
            max_count: get("maxcount")?.parse().ok()?,
            max_range: range.map(|range| range.bytes).unwrap_or_default(),
        };
        Some(Self { key, expiry, collection: Some((attributes, get("flags")?.parse().ok()?)) })
    }

    fn request(&self) -> Vec<u8> {
        let Some((attributes, _)) = &self.collection else {
            return [b"get ", &*self.key, b"\r\n"].concat();
        };
        let all = match attributes.shape {
            Shape::List => "0..-1".into(),
            Shape::Set => "0".into(),
            Shape::Map => "0 0".into(),
            Shape::Tree if attributes.hex == Some(true) => {
                format!("0x00..0x{}", "FF".repeat(MAX_BYTES_LEN))
            }
            Shape::Tree => format!("0..{}", u64::MAX),
        };
        [family(attributes.shape).as_bytes(), b" get ", &self.key, format!(" {all}\r\n").as_bytes()]
            .concat()
    }

    async fn read(self, replies: &mut Replies, sink: &mut Sink) -> Result<()> {
        let (Self { key, expiry, collection }, line) = (self, replies.text().await?);
        let (flags, body) = match (&line.split(' ').collect::<Vec<_>>()[..], collection) {
            (["VALUE", _, flags, len], None) => {
                let data = replies.block(len.parse()?).await?;
                replies.line().await?;
                (flags.parse()?, Body::Value { data, is_stale: false })
            }
            (["VALUE", flags, count], Some((attributes, _))) => {
                let elements = read_elements(replies, attributes.shape, count.parse()?).await?;
                (flags.parse()?, Body::Collection(attributes, elements))
            }
            (["NOT_FOUND_ELEMENT" | "OUT_OF_RANGE"], Some((attributes, flags))) => {
                (flags, Body::Collection(attributes, Vec::new()))
            }
            (["END" | "NOT_FOUND"], _) => {
                sink.tally.skip(GONE);
                return Ok(());
            }
            _ if is_error(&line) || matches!(&*line, "UNREADABLE" | "BKEY_MISMATCH") => {
                sink.tally.fail(&key, &format!("the source answers {line}"));
                return Ok(());
            }
            _ => return Err(replies.unexpected(&line)),
        };
        sink.put(Record { key, flags, expiry, body }).await
    }
}

/// With the line behind them.
async fn read_elements(replies: &mut Replies, shape: Shape, count: u32) -> Result<Vec<u8>> {
    let (mut list, malformed) = (Vec::new(), "the source sent a malformed element");
    for _ in 0..count {
        let name = match shape {
            Shape::List | Shape::Set => Vec::new(),
            Shape::Map => Some(replies.until(b' ').await?)
                .filter(|field| field.len() <= 250)
                .context(malformed)?,
            Shape::Tree => bkey(&replies.until(b' ').await?).context(malformed)?.bytes.to_vec(),
        };
        let mut word = replies.until(b' ').await?;
        let eflag = hex(&word).unwrap_or_default();
        if !eflag.is_empty() {
            word = replies.until(b' ').await?;
        }
        let data = replies.block(str::from_utf8(&word)?.parse().context(malformed)?).await?;
        Element { name: &name, eflag: &eflag, data: &data }.add_to_list(&mut list);
    }
    replies.line().await?;
    Ok(list)
}
