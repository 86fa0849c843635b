//! Data on its way into a server or out of one: `backup`, `restore` and `import`.

pub mod backup;
pub mod import;
mod keys;
mod record;
pub mod restore;
mod sink;
mod snapshots;
mod source;

use crate::sys::{Clock, SystemClock};

fn unix_time() -> u32 {
    SystemClock.wall().as_secs() as u32
}
