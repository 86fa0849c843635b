//! The digest: an entry that lists the segments which make up the log.

use bytes::{Buf, BufMut};

use super::{Draft, Entry, Kind, SegmentId, Version};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Digest {
    /// No version in this log is higher, even in a tail that never reached a backup.
    pub version_ceiling: Version,
    /// The master's time. What had expired by then stays dead, whatever a successor's clock says.
    pub time: u32,
    pub segments: Vec<SegmentId>,
}

impl Digest {
    pub fn encoded_len(segments: usize) -> usize {
        super::entry::FIXED_LEN + 4 + 8 * segments
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut value = Vec::new();
        value.put_u32_le(self.time);
        self.segments.iter().for_each(|id| value.put_u64_le(id.0));
        Draft::new(Kind::Digest, self.version_ceiling, &[], &value).to_vec()
    }

    pub fn decode(entry: Entry<'_>) -> Option<Self> {
        let mut value = entry.value();
        let time = value.try_get_u32_le().ok()?;
        let (ids, []) = value.as_chunks() else { return None };
        let segments = ids.iter().map(|id| SegmentId(u64::from_le_bytes(*id))).collect();
        Some(Self { version_ceiling: entry.header.version, time, segments })
    }
}
