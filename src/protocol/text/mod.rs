//! The text protocol: memcached's classic commands, and the frame for its meta ones and ARCUS's.

mod admin;
mod classic;
mod gate;
mod parser;
mod pipe;
mod reply;
pub mod request;
mod unread;
pub mod words;

pub use gate::Gate;
pub use parser::Parser;
pub use reply::{Replier, write_line, write_number, write_outcome};
