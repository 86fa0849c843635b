//! ARCUS's additions to the text protocol.

mod arguments;
mod attributes;
mod btree;
mod collections;
mod merge;
mod reply;
mod scan;

pub use arguments::{OVERFLOW_NAMES, bkey, hex, overflow};
pub use attributes::{get_attributes, set_attributes};
pub use collections::{collection, multi_get};
pub use merge::Merger;
pub use reply::{reply, reply_in_multi_get, word, write_bkey};
pub use scan::{NO_PREFIX, Pattern, scan, write_keys, write_prefix_stats, write_prefixes};
