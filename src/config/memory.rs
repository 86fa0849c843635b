//! The defaults for a node's memory, and whether it fits its container.

use std::ops::RangeInclusive;

use super::{Config, Megabytes, Settings, Size, show_size};
use crate::sys::cgroup;

const MB: usize = 1 << 20;
pub(super) const DEFAULT_MEMORY: usize = 1024 * MB;
/// Enough for segments of any size.
const LEAST_MEMORY: usize = 64 * MB;
/// What a node needs besides `-m` and the buffer budget.
const OVERHEAD: usize = 40 * MB;

pub(super) const BUFFER_MEMORY_RANGE: RangeInclusive<usize> = MB..=64 << 30;

pub(super) fn default_buffer_memory(memory: usize) -> usize {
    (memory / MB / 16).clamp(24, 256) * MB
}

/// The `-m` for each of so many nodes in this process's container, if the default would be too much.
pub fn memory_in_container(nodes: usize, settings: &Settings) -> Option<Megabytes> {
    let share = cgroup::memory_limit()? / nodes;
    // The kernel counts the process's sockets and unwritten file pages against the limit too.
    let usable = share - share / 8;
    let default_buffers = default_buffer_memory(usable.min(DEFAULT_MEMORY));
    let buffers = settings.buffer_memory.map_or(default_buffers, |size| size.0);
    let memory = usable.saturating_sub(OVERHEAD + buffers) / MB * MB;
    (memory < DEFAULT_MEMORY).then_some(Size(memory.max(LEAST_MEMORY)))
}

impl Config {
    /// Says so if a full node would take more than its container allows.
    pub fn container_warning(&self) -> Option<String> {
        let margin = self.buffer_memory + OVERHEAD;
        let limit = cgroup::memory_limit().filter(|&limit| self.memory + margin > limit)?;
        Some(format!(
            "memory_limit (-m) is {}, and a node needs up to {} more, but its container's limit is {}; the kernel may kill it as it fills, so lower -m or raise that limit",
            show_size(self.memory),
            show_size(margin),
            show_size(limit),
        ))
    }
}
