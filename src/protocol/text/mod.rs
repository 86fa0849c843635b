//! memcached's text protocol.

mod parser;
mod reply;
#[cfg(test)]
mod tests;
mod words;

pub use parser::{Parser, Stop};
pub use reply::{Replier, write_failure, write_line, write_stat};
