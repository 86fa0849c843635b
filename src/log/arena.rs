//! The raw memory behind the log and the index, cut into seglets. All of the crate's unsafe code.
//!
//! Two rules keep it sound, and the modules `log`, `index` and `cleaner` uphold them:
//!
//! - Bytes are written once, by the one holder of their seglet, before their address is published
//!   with release ordering. Nobody reads past what was published.
//! - A seglet that readers could reach goes back to the pool only after [`wait_for_readers`]. So an
//!   address stays good while its reader is pinned, holds its key's lock, or holds its segment.
//!
//! Every access is checked against the mapping's bounds.
#![allow(unsafe_code)]

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Duration;

use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};

use super::entry::{FIXED_LEN, MAX_HEADER_LEN};
use super::{Address, Header, LogPosition, SegmentId};
use crate::sys::process::page_len;

const HUGE_PAGE_LEN: usize = 2 << 20;
/// The arena gives up huge pages in at most so many parts, since each may become a mapping of its own.
const MAX_PARTS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seglet(pub u32);

/// What an address alone must lead to.
#[derive(Default)]
#[repr(align(32))]
struct SegletInfo {
    segment: AtomicU64,
    /// The log position of the first byte; 0 outside a head.
    position: AtomicU64,
    next: AtomicU32,
    first: AtomicU32,
    /// In a segment's first seglet: the bytes of all of its dead items.
    dead_bytes: AtomicU32,
}

pub struct Arena {
    map: MmapRaw,
    seglet_bits: u32,
    seglets: Box<[SegletInfo]>,
}

impl Arena {
    pub fn new(seglets: usize, seglet_len: usize) -> io::Result<Self> {
        assert!(seglet_len.is_power_of_two() && seglet_len >= 64);
        assert!((seglets * seglet_len) as u64 <= 1 << Address::BITS);
        let map = MmapOptions::new().len(seglets * seglet_len).no_reserve_swap().map_anon()?;
        // Only a hint: kernels without huge pages refuse it.
        let _ = map.advise(Advice::HugePage);
        let seglets = (0..seglets).map(|_| SegletInfo::default()).collect();
        Ok(Self { map: map.into(), seglet_bits: seglet_len.trailing_zeros(), seglets })
    }

    #[inline]
    pub fn seglet_len(&self) -> usize {
        1 << self.seglet_bits
    }

    pub fn seglets(&self) -> usize {
        self.seglets.len()
    }

    /// Gives seglets their pages, so that no writer waits for that. Only a hint.
    pub(super) fn populate(&self, seglets: Range<usize>) {
        let (start, len) = (seglets.start << self.seglet_bits, seglets.len() << self.seglet_bits);
        let _ = self.map.advise_range(Advice::PopulateWrite, start, len);
    }

    /// Gives the pages of a free seglet back to the system.
    pub(super) fn discard(&self, seglet: Seglet) {
        let start = self.address(seglet, 0).0 as usize;
        // A page may be larger than a seglet, and then holds others.
        if self.seglet_len().is_multiple_of(page_len()) {
            self.give_up_huge_pages(start..start + self.seglet_len());
            // SAFETY: whole pages of a seglet that is in the pool, where nobody can reach it.
            let _ = unsafe {
                self.map.unchecked_advise_range(UncheckedAdvice::DontNeed, start, self.seglet_len())
            };
        }
    }

    /// Else the kernel would in time fill the holes in a huge page again, to make it whole.
    fn give_up_huge_pages(&self, bytes: Range<usize>) {
        let part_len = self.map.len().div_ceil(MAX_PARTS).next_multiple_of(HUGE_PAGE_LEN);
        let start = bytes.start / part_len * part_len;
        let end = bytes.end.next_multiple_of(part_len).min(self.map.len());
        let _ = self.map.advise_range(Advice::NoHugePage, start, end - start);
    }

    #[inline]
    pub fn address(&self, seglet: Seglet, offset: usize) -> Address {
        Address((u64::from(seglet.0) << self.seglet_bits) + offset as u64)
    }

    /// The bytes from `at` to the end of its seglet.
    #[inline]
    pub fn room(&self, at: Address) -> usize {
        self.seglet_len() - (at.0 as usize & (self.seglet_len() - 1))
    }

    #[inline]
    fn info(&self, at: Address) -> &SegletInfo {
        &self.seglets[(at.0 >> self.seglet_bits) as usize]
    }

    /// Makes `seglet` the next of a segment's `earlier` ones, given as the first and the last.
    pub(super) fn link(
        &self,
        seglet: Seglet,
        earlier: Option<(Seglet, Seglet)>,
        segment: SegmentId,
        position: LogPosition,
    ) {
        let info = &self.seglets[seglet.0 as usize];
        info.segment.store(segment.0, Relaxed);
        info.position.store(position.0, Relaxed);
        info.first.store(earlier.map_or(seglet, |(first, _)| first).0, Relaxed);
        info.dead_bytes.store(0, Relaxed);
        if let Some((_, last)) = earlier {
            self.seglets[last.0 as usize].next.store(seglet.0, Relaxed);
        }
    }

    #[inline]
    pub fn segment_of(&self, at: Address) -> SegmentId {
        SegmentId(self.info(at).segment.load(Relaxed))
    }

    /// How far the log must be durable for the entry at `at` to survive a crash.
    #[inline]
    pub fn end_position(&self, at: Address, len: usize) -> LogPosition {
        match self.info(at).position.load(Relaxed) {
            0 => LogPosition::default(),
            start => LogPosition(start).plus(self.seglet_len() - self.room(at) + len),
        }
    }

    #[inline]
    pub(super) fn dead_bytes(&self, at: Address) -> &AtomicU32 {
        &self.seglets[self.info(at).first.load(Relaxed) as usize].dead_bytes
    }

    #[inline]
    fn pointer(&self, at: Address, len: usize) -> *mut u8 {
        assert!(at.0 as usize + len <= self.map.len());
        self.map.as_mut_ptr().wrapping_add(at.0 as usize)
    }

    #[inline]
    fn slice(&self, at: Address, len: usize) -> &[u8] {
        // SAFETY: in bounds, and published bytes do not change while their address is good.
        unsafe { std::slice::from_raw_parts(self.pointer(at, len), len) }
    }

    /// Lets the holder of a seglet fill `len` of its unpublished bytes.
    #[inline]
    pub(super) fn fill(&self, at: Address, len: usize, write: impl FnOnce(&mut [u8])) {
        // SAFETY: in bounds, and no other thread knows of these bytes yet.
        write(unsafe { std::slice::from_raw_parts_mut(self.pointer(at, len), len) });
    }

    /// A cache line of a seglet that the index holds.
    #[inline]
    pub fn line(&self, at: Address) -> &[AtomicU64; 8] {
        assert!(at.0.is_multiple_of(64));
        // SAFETY: in bounds and aligned, and the index touches its seglets only through atomics.
        unsafe { &*self.pointer(at, 64).cast() }
    }

    #[inline]
    pub fn prefetch(&self, at: Address) {
        prefetch(self.map.as_ptr().wrapping_add(at.0 as usize));
    }

    /// Prefetches the first `lines` cache lines of an entry, and what is known of its seglet.
    #[inline]
    pub fn prefetch_entry(&self, at: Address, lines: u64) {
        (0..lines).for_each(|line| self.prefetch(Address(at.0 + 64 * line)));
        prefetch(self.info(at));
    }

    /// Appends `range` of the bytes that start at `at`, following the segment's seglets.
    pub fn copy_to(&self, mut at: Address, range: Range<usize>, out: &mut Vec<u8>) {
        let (mut skip, mut left) = (range.start, range.len());
        out.reserve(left);
        while left > 0 {
            let room = self.room(at);
            if skip < room {
                let len = left.min(room - skip);
                out.extend_from_slice(self.slice(Address(at.0 + skip as u64), len));
                left -= len;
            }
            skip = skip.saturating_sub(room);
            at = self.address(Seglet(self.info(at).next.load(Relaxed)), 0);
        }
    }

    /// `range` of the entry at `at`, in one piece: in place if it can be, else in `scratch`.
    #[inline]
    pub fn view<'a>(
        &'a self,
        at: Address,
        range: Range<usize>,
        scratch: &'a mut Vec<u8>,
    ) -> &'a [u8] {
        if range.end <= self.room(at) || self.runs_on(at, range.end) {
            return self.slice(Address(at.0 + range.start as u64), range.len());
        }
        scratch.clear();
        self.copy_to(at, range, scratch);
        scratch
    }

    /// Whether the seglets that hold `len` bytes from `at` on lie one behind the other.
    #[cold]
    fn runs_on(&self, at: Address, len: usize) -> bool {
        let [first, last] = [at.0, at.0 + len as u64 - 1].map(|at| (at >> self.seglet_bits) as u32);
        (first..last).all(|seglet| self.seglets[seglet as usize].next.load(Relaxed) == seglet + 1)
    }

    #[inline(always)]
    pub fn header(&self, at: Address, scratch: &mut Vec<u8>) -> Header {
        let len = Header::entry_len(self.view(at, 0..FIXED_LEN, scratch));
        Header::parse(self.view(at, 0..len.min(MAX_HEADER_LEN), scratch))
            .expect("an address leads to an entry")
    }

    /// The header of the entry at `at`, if its key is `key`.
    #[inline(always)]
    pub fn header_if_key(&self, at: Address, key: &[u8], scratch: &mut Vec<u8>) -> Option<Header> {
        let header = self.header(at, scratch);
        (self.view(at, header.key_range(), scratch) == key).then_some(header)
    }
}

/// Gives what the allocator holds unused back to the system.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes the allocator's own locks, and touches only free memory.
    unsafe {
        nix::libc::malloc_trim(0);
    }
}

#[inline]
pub fn prefetch<T>(pointer: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and every x86-64 has SSE.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(pointer.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults and changes no state.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) pointer, options(nostack, readonly, preserves_flags));
    }
}

/// Returns once every thread that was pinned at the call has left its epoch.
pub fn wait_for_readers() {
    assert!(!crossbeam_epoch::is_pinned());
    let done = Arc::new(AtomicBool::new(false));
    let signal = done.clone();
    crossbeam_epoch::pin().defer(move || signal.store(true, Release));
    for attempt in 0.. {
        crossbeam_epoch::pin().flush();
        if done.load(Acquire) {
            return;
        }
        // The epoch must move twice. Past that a reader is in the way, perhaps waiting for this core.
        if attempt >= 3 {
            std::thread::sleep(Duration::from_micros(20));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the kernel may make a huge page around the seglet.
    fn wants_huge_pages(arena: &Arena, seglet: Seglet) -> bool {
        let address = arena.pointer(arena.address(seglet, 0), 0) as usize;
        let holds_address = |line: &str| {
            let (start, end) = line.split(' ').next()?.split_once('-')?;
            let [start, end] = [start, end].map(|hex| usize::from_str_radix(hex, 16).ok());
            Some((start?..end?).contains(&address))
        };
        let mappings = std::fs::read_to_string("/proc/self/smaps").unwrap();
        let mut lines = mappings.lines().skip_while(|line| holds_address(line) != Some(true));
        lines.find(|line| line.starts_with("VmFlags:")).unwrap().contains(" hg")
    }

    #[test]
    fn no_huge_page_refills_a_seglet_that_was_given_back() {
        let arena = Arena::new(1024, 64 << 10).unwrap();
        let has_huge_pages = wants_huge_pages(&arena, Seglet(0));
        arena.discard(Seglet(500));
        assert!(!wants_huge_pages(&arena, Seglet(500)));
        assert_eq!(wants_huge_pages(&arena, Seglet(0)), has_huge_pages);
    }
}
