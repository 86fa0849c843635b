//! What a backup does for a recovery: reading replicas, whole or by key.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::extract::{extract, is_needed};
use super::file::{HEADER_LEN, ReplicaFile};
use super::index::{ReplicaIndex, rank};
use super::{Backup, refused};
use crate::index::KeyHash;
use crate::log::{Entries, Entry, SegmentId};
use crate::sys::blocking;
use crate::transport::{Extent, MasterId, Part, ReplicaId, Reply, Response, Then};

/// Past this many entries, one read of the whole replica is cheaper than one for each.
const MAX_SINGLE_READS: usize = 1024;
/// A lookup ends at about this length.
const MAX_FOUND_LEN: usize = 2 << 20;

fn damaged(replica: ReplicaId, error: io::Error) -> Reply {
    tracing::error!("passing over a replica: {error}");
    (Response::Damaged { replica, reason: error.to_string() }, Bytes::new())
}

impl Backup {
    pub async fn fetch(self: &Arc<Self>, master: MasterId, of: Extent, part: Part) -> Reply {
        // What clients wait for does not queue behind a background load.
        let _turn = self.reads[usize::from(part.is_urgent())].acquire().await;
        let this = self.clone();
        match blocking(move || this.read(&*this.replica(master, of.replica)?, of.len, &part)).await
        {
            Ok((entries, len)) => (Response::Fetched { len: len as u32 }, entries.into()),
            Err(error) => damaged(of.replica, error),
        }
    }

    fn read(
        &self,
        file: &ReplicaFile,
        len: Option<u32>,
        part: &Part,
    ) -> io::Result<(Vec<u8>, usize)> {
        match part {
            Part::FirstEntry => {
                return Ok((file.read_entries(&*self.disk, &[0])?, file.status().len as usize));
            }
            Part::Completions { floors, .. } => {
                let index = self.index(file, len)?;
                if !index.has_completion(|ticket| is_needed(ticket, floors)) {
                    return Ok((Vec::new(), index.len));
                }
            }
            Part::Elements(hashes) => {
                let index = self.index(file, len)?;
                let offsets: Vec<_> =
                    hashes.iter().flat_map(|&hash| index.offsets(hash, true)).collect();
                if offsets.len() <= MAX_SINGLE_READS {
                    let entries = file.read_entries(&*self.disk, &offsets)?;
                    let is_asked = |entry: &Entry<'_>| {
                        hashes
                            .binary_search(&self.seed.hash_of(entry.header.kind, entry.key()))
                            .is_ok()
                    };
                    return Ok((
                        Entries::new(&entries)
                            .filter(is_asked)
                            .flat_map(|entry| entry.bytes)
                            .copied()
                            .collect(),
                        index.len,
                    ));
                }
            }
            _ => {}
        }
        // The status comes first: a write that raced the fence can only add to what it promises.
        let status = file.status();
        self.with_bytes(file, |bytes| {
            let (entries, end) = extract(bytes, status, len, part, self.seed)?;
            if matches!(part, Part::Records { .. })
                && !status.closed
                && len.is_none()
                && end < bytes.len()
            {
                tracing::warn!(
                    "{} has a torn tail, which is left out from offset {}",
                    file.path.display(),
                    HEADER_LEN + end
                );
            }
            Ok((entries, end))
        })
    }

    /// `work` fails with the offset of damage.
    fn with_bytes<T>(
        &self,
        file: &ReplicaFile,
        work: impl FnOnce(&[u8]) -> Result<T, usize>,
    ) -> io::Result<T> {
        let mut buffer = self.read_buffers.lock().pop().unwrap_or_default();
        let result = work(file.read(&*self.disk, &mut buffer)?);
        let mut buffers = self.read_buffers.lock();
        if buffers.len() < super::MAX_READS {
            buffers.push(buffer);
        }
        result.map_err(|offset| file.damaged(offset))
    }

    fn build_index(&self, file: &ReplicaFile, len: usize) -> io::Result<Vec<u8>> {
        self.with_bytes(file, |bytes| {
            ReplicaIndex::build(bytes.get(..len).ok_or(bytes.len())?, self.seed)
        })
    }

    /// For a replica whose close has just been synced.
    pub(super) fn store_index(&self, file: &ReplicaFile) {
        let stored = self
            .build_index(file, file.status().len as usize)
            .and_then(|index| file.write_index(&*self.disk, &index));
        match stored {
            // As when an earlier copy was written over the file while it was open.
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                tracing::error!("{error}; its master copies it again");
                self.give_up(file);
            }
            Err(error) => tracing::debug!("a replica gets no index: {error}"),
            Ok(()) => {}
        }
    }

    /// Stays in memory until the replica goes.
    fn index(&self, file: &ReplicaFile, len: Option<u32>) -> io::Result<Arc<ReplicaIndex>> {
        let (len, mut cached) = (len.unwrap_or(file.status().len) as usize, file.index.lock());
        if let Some(index) = cached.as_ref().filter(|index| index.len == len) {
            return Ok(index.clone());
        }
        let stored = ReplicaIndex::decode(file.read_index(&*self.disk)?.into())
            .filter(|index| index.len == len);
        let index = match stored {
            Some(index) => index,
            None => ReplicaIndex::decode(self.build_index(file, len)?.into())
                .expect("it was just built"),
        };
        Ok(cached.insert(Arc::new(index)).clone())
    }

    /// The latest entry of each key with one of the first so many hashes. Each hash comes with the
    /// lowest segment that counts for it.
    pub async fn look_up(
        self: &Arc<Self>,
        master: MasterId,
        among: Vec<Extent>,
        hashes: Vec<(KeyHash, SegmentId)>,
    ) -> Reply {
        let this = self.clone();
        blocking(move || {
            this.search(master, &among, &hashes)
                .unwrap_or_else(|(replica, error)| damaged(replica, error))
        })
        .await
    }

    fn search(
        &self,
        master: MasterId,
        among: &[Extent],
        hashes: &[(KeyHash, SegmentId)],
    ) -> Result<Reply, (ReplicaId, io::Error)> {
        let open = |of: &Extent| {
            let file = self.replica(master, of.replica)?;
            Ok((self.index(&file, of.len)?, file))
        };
        let replicas: Vec<_> = among
            .iter()
            .map(|of| open(of).map_err(|error| (of.replica, error)))
            .collect::<Result<_, _>>()?;
        let (mut found, mut with_elements, mut answered) = (Vec::new(), Vec::new(), 0);
        for &(hash, since) in hashes {
            let mut latest = Vec::<(Vec<u8>, _, Vec<u8>)>::new();
            for (index, file) in replicas.iter().filter(|(_, file)| file.name.segment >= since) {
                if index.offsets(hash, true).next().is_some()
                    && !with_elements.contains(&file.name.segment)
                {
                    with_elements.push(file.name.segment);
                }
                let offsets: Vec<_> = index.offsets(hash, false).collect();
                let entries = file
                    .read_entries(&*self.disk, &offsets)
                    .map_err(|error| (file.name.replica, error))?;
                for entry in
                    Entries::new(&entries).filter(|entry| self.seed.hash(entry.key()) == hash)
                {
                    let new = (entry.key().to_vec(), rank(&entry.header), entry.bytes.to_vec());
                    match latest.iter_mut().find(|old| old.0 == new.0) {
                        Some(old) if old.1 < new.1 => *old = new,
                        Some(_) => {}
                        None => latest.push(new),
                    }
                }
            }
            latest.iter().for_each(|(.., bytes)| found.extend_from_slice(bytes));
            answered += 1;
            if found.len() >= MAX_FOUND_LEN {
                break;
            }
        }
        Ok((Response::Found { answered, with_elements }, found.into()))
    }

    /// Brings a dead master's head up to the length that its successors have chosen, and closes it if asked.
    pub async fn extend(
        self: &Arc<Self>,
        master: MasterId,
        replica: ReplicaId,
        offset: u32,
        bytes: Bytes,
        then: Then,
    ) -> Response {
        let this = self.clone();
        let extend = move || {
            let file = this.replica(master, replica)?;
            let offset = offset as usize;
            match then {
                Then::StayOpen => file.extend(&*this.disk, offset, &bytes, this.always_sync),
                Then::Close => file.complete(&*this.disk, offset, &bytes),
            }
        };
        blocking(extend).await.map_or_else(refused, |()| Response::Done)
    }
}
