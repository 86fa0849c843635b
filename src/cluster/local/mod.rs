//! What a member remembers in its data directory, so that it can check its surroundings: the newest
//! map that it has acted on, and how far each master's log has come.

mod kept_map;
mod note;
mod progress;

pub use kept_map::{KeptMap, Recollection};
pub use progress::KnownProgress;
