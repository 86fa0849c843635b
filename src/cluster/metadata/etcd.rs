//! The metadata store of a cluster across machines: one key in etcd.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http_body_util::BodyExt;
use serde_json::{Value, json};

use super::gateway::{Gateway, MAX_ANSWER_LEN};
use super::{MetadataStore, Record, StoreError, Suits};
use crate::config::EtcdConfig;
use crate::transport::StoreFault;

/// The value's first line.
const MAGIC: &[u8] = b"RAMLOGMD 3\n";
/// Format 2 differs only in the map, which reads either.
const EARLIER_MAGIC: &[u8] = b"RAMLOGMD 2\n";
/// No key ever has this revision.
const IMPOSSIBLE_REVISION: u64 = i64::MAX as u64;
/// What etcd says once it has reached its quota.
const NO_SPACE: &str = "database space exceeded";
/// A watch is begun anew this often, since a connection can die without a word.
const WATCH_LIMIT: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

pub struct EtcdStore {
    gateway: Gateway,
    /// In base64, as the gateway wants it.
    key: String,
    /// etcd's revision at the latest read. A watch from the key's own could be compacted away.
    read_at: AtomicU64,
}

/// The gateway writes a 64-bit number as a string, and leaves out a zero.
fn number(value: &Value) -> u64 {
    value.as_str().and_then(|digits| digits.parse().ok()).unwrap_or(0)
}

fn record(range: &Value) -> Result<Option<Record>> {
    ensure!(range["header"].is_object(), "the endpoint does not answer as etcd does");
    let Some(pair) = range["kvs"].get(0) else { return Ok(None) };
    let value = Bytes::from(BASE64_STANDARD.decode(pair["value"].as_str().unwrap_or_default())?);
    let map = value
        .strip_prefix(MAGIC)
        .or_else(|| value.strip_prefix(EARLIER_MAGIC))
        .context("the key in etcd holds no cluster map that this release can read")?;
    Ok(Some(Record { revision: number(&pair["mod_revision"]), value: value.slice_ref(map) }))
}

impl EtcdStore {
    pub fn new(config: &EtcdConfig, key: &str) -> Result<Self> {
        Ok(Self {
            gateway: Gateway::new(config)?,
            key: BASE64_STANDARD.encode(key),
            read_at: AtomicU64::new(0),
        })
    }

    /// One transaction, which puts `value` if the key has the `expected` revision.
    async fn put_if(&self, expected: Option<u64>, value: &[u8]) -> Result<Value> {
        let key = &self.key;
        let request = json!({
            "compare": [{ "key": key, "target": "MOD", "result": "EQUAL", "mod_revision": expected.unwrap_or(0).to_string() }],
            "success": [{ "request_put": { "key": key, "value": BASE64_STANDARD.encode([MAGIC, value].concat()) } }],
        });
        self.gateway.call_preferred("/v3/kv/txn", &request).await.map_err(|error| {
            match error.to_string() {
                text if text.contains(NO_SPACE) => {
                    StoreError::with_detail(StoreFault::Full, &text).into()
                }
                _ => error,
            }
        })
    }

    async fn swap(&self, expected: Option<u64>, value: Bytes) -> Result<Option<u64>> {
        let answer = self.put_if(expected, &value).await?;
        ensure!(answer["header"].is_object(), "the endpoint does not answer as etcd does");
        Ok((answer["succeeded"] == true).then(|| number(&answer["header"]["revision"])))
    }

    async fn next_event(&self, seen: u64) -> Result<()> {
        let start = seen.max(self.read_at.load(Relaxed)) + 1;
        let request =
            json!({ "create_request": { "key": self.key, "start_revision": start.to_string() } });
        let (mut stream, mut text) = (self.gateway.open("/v3/watch", &request).await?, Vec::new());
        loop {
            let frame = stream.body.frame().await.context("the watch ended")??;
            text.extend(frame.data_ref().into_iter().flatten());
            ensure!(text.len() <= MAX_ANSWER_LEN, "the answer is too long");
            for message in serde_json::Deserializer::from_slice(&text)
                .into_iter::<Value>()
                .map_while(Result::ok)
            {
                let result = &message["result"];
                if result["events"].is_array() {
                    return Ok(());
                }
                // As after a compaction.
                ensure!(
                    result.is_object() && result["canceled"] != true,
                    "the watch was cancelled"
                );
            }
        }
    }
}

impl MetadataStore for EtcdStore {
    fn get<'a>(&'a self, suits: &'a Suits<'a, Record>) -> BoxFuture<'a, Result<Option<Record>>> {
        async move {
            let suits = |range: &Value| record(range).is_ok_and(|record| suits(record.as_ref()));
            let request = json!({ "key": self.key });
            let range = self.gateway.call_until("/v3/kv/range", &request, &suits).await?;
            let record = record(&range)?;
            self.read_at.store(number(&range["header"]["revision"]), Relaxed);
            Ok(record)
        }
        .boxed()
    }

    fn compare_and_swap(
        &self,
        expected: Option<u64>,
        value: Bytes,
    ) -> BoxFuture<'_, Result<Option<u64>>> {
        self.swap(expected, value).boxed()
    }

    /// etcd checks permissions and its quota before it compares, so a put that cannot happen tests
    /// them, and adds no revision.
    fn check_writable(&self) -> BoxFuture<'_, Result<()>> {
        self.put_if(Some(IMPOSSIBLE_REVISION), &[]).map(|answer| answer.map(drop)).boxed()
    }

    fn watch(&self, seen: u64) -> BoxFuture<'_, ()> {
        async move {
            if let Ok(Err(error)) = tokio::time::timeout(WATCH_LIMIT, self.next_event(seen)).await {
                tracing::debug!("a watch of etcd ended: {error:#}");
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        }
        .boxed()
    }
}
