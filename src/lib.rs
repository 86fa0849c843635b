//! ramlog is a memcached-compatible server that keeps its data in a replicated log.
//!
//! The product is the `ramlog` binary; this library offers nothing but its entry point.

mod admin;
mod cleaner;
mod cli;
mod cluster;
mod config;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod index;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod log;
mod node;
mod persist;
mod protocol;
mod replication;
mod server;
mod store;
mod sys;
mod tier;
mod transport;

/// Runs the `ramlog` command line with this process's arguments.
pub fn main() -> std::process::ExitCode {
    // In every profile: a half-dead master would still renew its lease.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    cli::main()
}
