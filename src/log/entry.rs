//! The entry: the one record format of memory, the wire and the disk. See docs/formats.md.

use std::ops::Range;

use rkyv::{Archive, Deserialize, Serialize};

use super::{SegmentId, Version};

/// Checksum, lengths, version, kind and option bits.
pub const FIXED_LEN: usize = 16;
/// The fixed part and every optional field.
pub const MAX_HEADER_LEN: usize = FIXED_LEN + 18;
pub const MAX_KEY_LEN: usize = u16::MAX as usize;
const MAX_BODY_LEN: usize = (1 << 23) - 1;

const CHAINED: u32 = 1 << 8;
const HAS_FLAGS: u8 = 1 << 4;
const HAS_EXPIRY: u8 = 1 << 5;
const HAS_TOKEN: u8 = 1 << 6;
/// The high byte of the key's length follows, and the marks.
const EXTENDED: u8 = 1 << 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Item = 1,
    /// Kills the item with its key and version. Its value names that item's segment.
    Tombstone = 2,
    Digest = 3,
    Flush = 4,
    /// These three are only in files.
    Mark = 5,
    Index = 6,
    Seal = 7,
    /// One element of a collection. Its key is an [`ElementKey`].
    Element = 8,
    ElementTombstone = 9,
    /// What came of a forwarded write. Its key is the written key's hash, and the router.
    Completion = 10,
    /// Only in a member's snapshot: the slots that it has all of.
    Slots = 11,
}

impl Kind {
    /// Whether it counts as live for as long as an index points at it.
    #[inline]
    pub fn is_object(self) -> bool {
        matches!(self, Self::Item | Self::Element | Self::Completion)
    }

    #[inline]
    pub fn is_tombstone(self) -> bool {
        matches!(self, Self::Tombstone | Self::ElementTombstone)
    }

    #[inline]
    pub fn is_of_element(self) -> bool {
        matches!(self, Self::Element | Self::ElementTombstone)
    }

    /// Whether it is part of what a key holds or held.
    #[inline]
    pub fn is_keyed(self) -> bool {
        matches!(self, Self::Item | Self::Element) || self.is_tombstone()
    }
}

/// What an item may be besides a value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Marks(u8);

impl Marks {
    pub const NONE: Self = Self(0);
    /// It stands for a collection: its value holds the attributes, and its token names the elements.
    pub const COLLECTION: Self = Self(1);
    pub const STALE: Self = Self(1 << 1);
    /// A client has won the right to refresh it.
    pub const CLAIMED: Self = Self(1 << 2);
    /// Its key was given in base64, and is shown so.
    pub const BINARY_KEY: Self = Self(1 << 3);
    /// It is a stub: its value only says where the real one lies on disk.
    pub const SPILLED: Self = Self(1 << 4);

    #[inline]
    pub fn has(self, mark: Self) -> bool {
        self.0 & mark.0 != 0
    }

    pub fn with(self, mark: Self, on: bool) -> Self {
        Self(if on { self.0 | mark.0 } else { self.0 & !mark.0 })
    }
}

/// The key of an element. It stands for its collection's key, which may be long, by that key's hash.
#[derive(Clone, Copy)]
pub struct ElementKey<'a> {
    pub hash: u64,
    /// The token of the collection's item: another each time that the key becomes a new collection.
    pub incarnation: u64,
    /// Orders the element within its collection.
    pub name: &'a [u8],
}

impl<'a> ElementKey<'a> {
    pub const NAME_START: usize = 16;

    #[inline]
    pub fn decode(key: &'a [u8]) -> Self {
        let word = |at: usize| u64::from_le_bytes(key[at..at + 8].try_into().expect("eight bytes"));
        Self { hash: word(0), incarnation: word(8), name: &key[Self::NAME_START..] }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.hash.to_le_bytes());
        out.extend_from_slice(&self.incarnation.to_le_bytes());
        out.extend_from_slice(self.name);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub kind: Kind,
    pub version: Version,
    /// The next entry belongs to the same command: a crash keeps both or neither.
    pub chained: bool,
    pub marks: Marks,
    pub flags: u32,
    /// The second at which the item dies; 0 for never.
    pub expires: u32,
    /// The CAS token, where it is not the version; else 0.
    pub token: u64,
    pub key_len: u32,
    pub value_len: u32,
}

impl Header {
    /// The total length of the entry that starts with `fixed`.
    #[inline]
    pub fn entry_len(fixed: &[u8]) -> usize {
        FIXED_LEN + (read_u32(fixed, 4) >> 9) as usize
    }

    /// Reads the header at the start of `bytes`, without looking at the checksum.
    #[inline(always)]
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let fixed: &[u8; FIXED_LEN] = bytes.first_chunk()?;
        let (lengths, bits) = (read_u32(fixed, 4), fixed[8]);
        let kind = match bits & 0xf {
            1 => Kind::Item,
            2 => Kind::Tombstone,
            3 => Kind::Digest,
            4 => Kind::Flush,
            5 => Kind::Mark,
            6 => Kind::Index,
            7 => Kind::Seal,
            8 => Kind::Element,
            9 => Kind::ElementTombstone,
            10 => Kind::Completion,
            11 => Kind::Slots,
            _ => return None,
        };
        let mut rest = &bytes[FIXED_LEN..];
        let [key_len_high, marks] = optional(&mut rest, bits & EXTENDED != 0)?;
        let flags = u32::from_le_bytes(optional(&mut rest, bits & HAS_FLAGS != 0)?);
        let expires = u32::from_le_bytes(optional(&mut rest, bits & HAS_EXPIRY != 0)?);
        let token = u64::from_le_bytes(optional(&mut rest, bits & HAS_TOKEN != 0)?);
        let options_len = (bytes.len() - rest.len() - FIXED_LEN) as u32;
        let key_len = u32::from(key_len_high) << 8 | lengths & 0xff;
        Some(Self {
            kind,
            version: Version(u64::from_le_bytes(*fixed.last_chunk()?) >> 8),
            chained: lengths & CHAINED != 0,
            marks: Marks(marks),
            flags,
            expires,
            token,
            key_len,
            value_len: (lengths >> 9).checked_sub(options_len + key_len)?,
        })
    }

    pub fn cas_token(&self) -> u64 {
        if self.token == 0 { self.version.0 } else { self.token }
    }

    pub fn is_expired(&self, now: u32) -> bool {
        self.expires != 0 && self.expires <= now
    }

    #[inline]
    pub fn is_collection(&self) -> bool {
        self.marks.has(Marks::COLLECTION)
    }

    #[inline]
    pub fn is_stub(&self) -> bool {
        self.marks.has(Marks::SPILLED)
    }

    #[inline]
    fn extension(&self) -> [u8; 2] {
        [(self.key_len >> 8) as u8, self.marks.0]
    }

    #[inline]
    pub fn key_range(&self) -> Range<usize> {
        let start = FIXED_LEN
            + 2 * usize::from(self.extension() != [0; 2])
            + 4 * usize::from(self.flags != 0)
            + 4 * usize::from(self.expires != 0)
            + 8 * usize::from(self.token != 0);
        start..start + self.key_len as usize
    }

    #[inline]
    pub fn value_range(&self) -> Range<usize> {
        self.key_range().end..self.len()
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.key_range().end + self.value_len as usize
    }
}

#[inline(always)]
fn optional<const N: usize>(rest: &mut &[u8], present: bool) -> Option<[u8; N]> {
    if !present {
        return Some([0; N]);
    }
    let (field, after) = rest.split_first_chunk()?;
    *rest = after;
    // Zero is written by leaving the field out, and the lengths rely on that.
    (*field != [0; N]).then_some(*field)
}

#[inline(always)]
fn read_u32(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(bytes[at..at + 4].try_into().expect("four bytes"))
}

pub fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// An entry that is about to be written.
#[derive(Clone, Copy)]
pub struct Draft<'a> {
    pub header: Header,
    key: &'a [u8],
    value: &'a [u8],
}

impl<'a> Draft<'a> {
    #[inline]
    pub fn new(kind: Kind, version: Version, key: &'a [u8], value: &'a [u8]) -> Self {
        assert!(key.len() <= MAX_KEY_LEN && version <= Version::MAX);
        let (key_len, value_len) = (key.len() as u32, value.len() as u32);
        let header = Header {
            kind,
            version,
            chained: false,
            marks: Marks::NONE,
            flags: 0,
            expires: 0,
            token: 0,
            key_len,
            value_len,
        };
        Self { header, key, value }
    }

    /// An entry with this header's kind, version and options, which stands alone.
    pub fn like(header: &Header, key: &'a [u8], value: &'a [u8]) -> Self {
        let (key_len, value_len) = (key.len() as u32, value.len() as u32);
        Self { header: Header { key_len, value_len, chained: false, ..*header }, key, value }
    }

    /// The tombstone of the entry with this header and key. `target` is that entry's segment.
    #[inline]
    pub fn tombstone(of: &Header, key: &'a [u8], target: &'a [u8; 8]) -> Self {
        let kind = if of.kind == Kind::Element { Kind::ElementTombstone } else { Kind::Tombstone };
        Self::new(kind, of.version, key, target)
    }

    /// Fills `out`, which has the entry's length.
    #[inline]
    pub fn encode(&self, out: &mut [u8]) {
        let header = &self.header;
        let body_len = out.len() - FIXED_LEN;
        assert!(body_len <= MAX_BODY_LEN);
        let (mut bits, mut at) = (header.kind as u8, FIXED_LEN);
        let mut put = |field: &[u8], bit: u8| {
            out[at..at + field.len()].copy_from_slice(field);
            at += field.len();
            bits |= bit;
        };
        if header.extension() != [0; 2] {
            put(&header.extension(), EXTENDED);
        }
        if header.flags != 0 {
            put(&header.flags.to_le_bytes(), HAS_FLAGS);
        }
        if header.expires != 0 {
            put(&header.expires.to_le_bytes(), HAS_EXPIRY);
        }
        if header.token != 0 {
            put(&header.token.to_le_bytes(), HAS_TOKEN);
        }
        let lengths =
            (body_len as u32) << 9 | (CHAINED * u32::from(header.chained)) | header.key_len & 0xff;
        out[4..8].copy_from_slice(&lengths.to_le_bytes());
        out[8..16].copy_from_slice(&(header.version.0 << 8 | u64::from(bits)).to_le_bytes());
        out[header.key_range()].copy_from_slice(self.key);
        out[header.value_range()].copy_from_slice(self.value);
        let sum = checksum(&out[4..]);
        out[..4].copy_from_slice(&sum.to_le_bytes());
    }

    pub fn append_to(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.resize(start + self.header.len(), 0);
        self.encode(&mut out[start..]);
    }

    pub fn to_vec(self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.append_to(&mut bytes);
        bytes
    }
}

/// A whole, encoded entry.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub header: Header,
    pub bytes: &'a [u8],
}

impl<'a> Entry<'a> {
    /// The entry at the start of `bytes`, if it is all there and passes its checksum.
    #[inline]
    pub fn verify(bytes: &'a [u8]) -> Option<Self> {
        let header = Header::parse(bytes)?;
        let bytes = bytes.get(..header.len())?;
        let well_formed = (!header.kind.is_tombstone() || header.value_len == 8)
            && (!header.is_stub() || header.value_len == 16)
            && (header.kind != Kind::Completion || header.key_len == 16)
            && (!header.kind.is_of_element() || header.key_len as usize >= ElementKey::NAME_START);
        (well_formed && checksum(&bytes[4..]) == read_u32(bytes, 0))
            .then_some(Self { header, bytes })
    }

    /// The entry that `bytes` start with, which is known to be sound.
    #[inline]
    pub fn trusted(bytes: &'a [u8]) -> Self {
        let header = Header::parse(bytes).expect("it was checked");
        Self { header, bytes: &bytes[..header.len()] }
    }

    pub fn key(&self) -> &'a [u8] {
        &self.bytes[self.header.key_range()]
    }

    pub fn value(&self) -> &'a [u8] {
        &self.bytes[self.header.value_range()]
    }

    /// For a tombstone: the segment of the item that it kills.
    pub fn target(&self) -> SegmentId {
        SegmentId(u64::from_le_bytes(self.value().try_into().expect("a tombstone names a segment")))
    }
}

/// The sound entries of a run of bytes, up to the first that is not.
pub struct Entries<'a> {
    bytes: &'a [u8],
    offset: usize,
}

impl<'a> Entries<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, offset: 0 }
    }

    /// Where the entries returned so far end.
    pub fn offset(&self) -> usize {
        self.offset
    }

    /// Where the last whole command of `bytes` ends, as a log's torn tail is cut.
    pub fn committed_len(bytes: &[u8]) -> usize {
        let (mut entries, mut committed) = (Entries::new(bytes), 0);
        while let Some(entry) = entries.next() {
            if !entry.header.chained {
                committed = entries.offset;
            }
        }
        committed
    }
}

impl<'a> Iterator for Entries<'a> {
    type Item = Entry<'a>;

    #[inline]
    fn next(&mut self) -> Option<Entry<'a>> {
        let entry = Entry::verify(&self.bytes[self.offset..])?;
        self.offset += entry.bytes.len();
        Some(entry)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_mix_of_optional_fields_comes_back() {
        for mix in 0..64 {
            let key = vec![b'k'; if mix & 16 == 0 { 3 } else { 16_000 }];
            let mut draft = Draft::new(Kind::Item, Version::MAX, &key, b"value");
            draft.header.marks = Marks::NONE.with(Marks::STALE, mix & 32 != 0);
            draft.header.flags = (mix & 1) * u32::MAX;
            draft.header.expires = (mix & 2) * 77;
            draft.header.token = u64::from(mix & 4) << 50;
            draft.header.chained = mix & 8 != 0;
            let bytes = draft.to_vec();
            let entry = Entry::verify(&bytes).unwrap();
            assert_eq!(entry.header, draft.header);
            assert_eq!((entry.key(), entry.value()), (&key[..], &b"value"[..]));
            assert_eq!(Header::entry_len(&bytes), bytes.len());
        }
    }

    #[test]
    fn a_plain_item_has_sixteen_header_bytes() {
        assert_eq!(Draft::new(Kind::Item, Version(1), b"k", b"v").to_vec().len(), 18);
    }

    #[test]
    fn any_flipped_bit_is_noticed() {
        let mut bytes = Draft::new(Kind::Item, Version(9), b"key", b"value").to_vec();
        let len = bytes.len();
        bytes.resize(1000, 0);
        for bit in 0..len * 8 {
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert!(Entry::verify(&bytes).is_none(), "bit {bit}");
            bytes[bit / 8] ^= 1 << (bit % 8);
        }
    }

    #[test]
    fn a_cut_command_goes_whole() {
        let first = Draft::new(Kind::Item, Version(1), b"a", b"1").to_vec();
        let mut tombstone = Draft::new(Kind::Tombstone, Version(1), b"a", &[1; 8]);
        tombstone.header.chained = true;
        let second = Draft::new(Kind::Item, Version(2), b"a", b"2").to_vec();
        let log = [first.clone(), tombstone.to_vec(), second].concat();
        for cut in first.len()..log.len() {
            let mut torn = log[..cut].to_vec();
            assert_eq!(Entries::committed_len(&torn), first.len());
            torn.resize(log.len() + 100, 0);
            assert_eq!(Entries::committed_len(&torn), first.len());
        }
        assert_eq!(Entries::committed_len(&log), log.len());
    }
}
