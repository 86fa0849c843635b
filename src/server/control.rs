//! The requests that name no key.

use super::counters::Counter;
use super::worker::Worker;
use super::{Backend, Server};
use crate::protocol::text::{write_failure, write_line};
use crate::protocol::{Control, MEMCACHED_VERSION};
use crate::store::{Expiry, Failure};

impl Server {
    /// Returns whether the connection goes on.
    pub(super) async fn control(
        &self,
        control: Control,
        worker: &Worker,
        out: &mut Vec<u8>,
    ) -> bool {
        let start = out.len();
        match control {
            Control::Flush { .. } if !self.config.flush_enabled => {
                write_line("CLIENT_ERROR flush_all not allowed", out)
            }
            Control::Flush { when, .. } => {
                worker.counters.add(Counter::CmdFlush, 1);
                match self.flush(when).await {
                    Ok(()) => write_line("OK", out),
                    Err(failure) => write_failure(failure, out),
                }
            }
            Control::Stats(group) => self.write_stats(group, out),
            Control::Version => write_line(&format!("VERSION {MEMCACHED_VERSION}"), out),
            Control::Verbosity { level, .. } => {
                self.verbosity.set(level);
                write_line("OK", out);
            }
            Control::ClusterStatus => match &self.backend {
                Backend::Alone(_) => {
                    write_line("CLIENT_ERROR this node is not part of a cluster", out)
                }
                Backend::Cluster(cluster) => {
                    let status = serde_json::to_string(&cluster.status())
                        .expect("a status always serializes");
                    write_line(&format!("STATUS {status}"), out);
                }
            },
            Control::TooLarge { .. } => {
                worker.counters.add(Counter::StoreTooLarge, 1);
                write_failure(Failure::TooLarge, out);
            }
            Control::Refuse { error, .. } | Control::Close { error } => write_line(error, out),
            Control::Checkpoint => match self.checkpoint().await {
                Ok(()) => write_line("OK", out),
                Err(error) => {
                    write_line(&format!("SERVER_ERROR {error:#}").replace(['\r', '\n'], " "), out)
                }
            },
            Control::Config(tunable, value) => self.configure(tunable, value, out),
            Control::Quit => {}
        }
        if control.is_silent() {
            out.truncate(start);
        }
        !matches!(control, Control::Quit | Control::Close { .. })
    }

    async fn flush(&self, when: Expiry) -> Result<(), Failure> {
        match &self.backend {
            Backend::Cluster(cluster) => cluster.flush(when).await,
            Backend::Alone(alone) => alone.flush(&self.config, when).await,
        }
    }
}
