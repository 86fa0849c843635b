//! The open connections, for their limit and for `stats conns`.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::stats::Stat;
use crate::sys::process::coarse_seconds;

struct Record {
    /// The client's address and the server's; none on a Unix socket.
    ends: Option<[SocketAddr; 2]>,
    last_request: AtomicU64,
}

#[derive(Default)]
pub struct Clients {
    open: Mutex<BTreeMap<u64, Arc<Record>>>,
    admitted: AtomicU64,
}

/// Counts as open until it is dropped.
pub struct Client<'a> {
    clients: &'a Clients,
    number: u64,
    record: Arc<Record>,
}

impl Clients {
    pub fn len(&self) -> usize {
        self.open.lock().len()
    }

    pub fn admit(&self, ends: Option<[SocketAddr; 2]>, limit: usize) -> Option<Client<'_>> {
        let mut open = Some(self.open.lock()).filter(|open| open.len() < limit)?;
        let number = self.admitted.fetch_add(1, Relaxed) + 1;
        let record = Arc::new(Record { ends, last_request: coarse_seconds().into() });
        open.insert(number, record.clone());
        Some(Client { clients: self, number, record })
    }

    pub fn stats(&self, stat: Stat<'_>) {
        let (open, now) = (self.open.lock().clone(), coarse_seconds());
        for (number, record) in open {
            for (name, end) in [("addr", 0), ("listen_addr", 1)] {
                let address = match record.ends.map(|ends| ends[end]) {
                    Some(address @ SocketAddr::V4(_)) => format!("tcp:{address}"),
                    Some(address) => format!("tcp6:{address}"),
                    None => "unix".into(),
                };
                stat(&format!("{number}:{name}"), &address);
            }
            let silence = now.saturating_sub(record.last_request.load(Relaxed));
            stat(
                &format!("{number}:state"),
                &if silence == 0 { "conn_parse_cmd" } else { "conn_waiting" },
            );
            stat(&format!("{number}:secs_since_last_cmd"), &silence);
        }
    }
}

impl Client<'_> {
    pub fn note_request(&self) {
        self.record.last_request.store(coarse_seconds(), Relaxed);
    }

    /// Where this client reached the server.
    pub fn server_address(&self) -> Option<SocketAddr> {
        self.record.ends.map(|[_, server]| server)
    }
}

impl Drop for Client<'_> {
    fn drop(&mut self) {
        self.clients.open.lock().remove(&self.number);
    }
}
