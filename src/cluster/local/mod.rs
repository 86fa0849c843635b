//! What a member remembers in its data directory, so that it can check its surroundings: the newest
//! map that it has acted on, and how far each master's log has come.

mod kept_map;
mod note;
mod progress;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde::de::IgnoredAny;

pub use kept_map::{FILE as KEPT_MAP_FILE, KeptMap, Recollection};
pub use progress::KnownProgress;

use crate::sys::Disk;
use note::Note;

/// The magic of the pair of files that `path` is one of.
fn magic_of(path: &Path) -> Option<&'static str> {
    let name = path.file_name()?.to_str()?;
    match name.strip_suffix(".alt").unwrap_or(name) {
        kept_map::FILE => Some(kept_map::MAGIC),
        progress::FILE | progress::OWN_FILE => Some(progress::MAGIC),
        _ => None,
    }
}

/// Whether `path` has the name of one of these files.
pub fn is_member_note(path: &Path) -> bool {
    magic_of(path).is_some()
}

pub fn check_member_note(disk: Arc<dyn Disk>, path: &Path) -> Result<()> {
    let magic = magic_of(path).context("it is no file of a member's")?;
    let (note, _) = Note::open::<IgnoredAny>(disk, magic, &path.with_extension(""))?;
    ensure!(
        note.damaged.iter().all(|damaged| damaged != path),
        "{} is damaged at offset 0 or later, or was torn by a power cut; a start writes it anew",
        path.display()
    );
    Ok(())
}
