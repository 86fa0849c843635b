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

/// `mg` with `N` leaves an empty item that is claimed. Without the claim it would pass for a value.
const PLACEHOLDER: &str = "a placeholder for a value that a client was fetching";

fn unix_time() -> u32 {
    SystemClock.wall().as_secs() as u32
}
