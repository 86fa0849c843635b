//! The requests that name no key.

use std::net::SocketAddr;
use std::time::Duration;

use super::clients::Client;
use super::counters::Counter;
use super::worker::Worker;
use super::{Backend, Server};
use crate::protocol::{Answer, Control, StatsGroup};

/// Slows the guessing of passwords.
const WRONG_PASSWORD_PAUSE: Duration = Duration::from_millis(50);

impl Server {
    /// With the answer comes the control that goes on with it, if it is too long for one piece.
    pub(super) async fn control(
        &self,
        control: Control,
        worker: &Worker,
        client: &Client<'_>,
    ) -> (Answer, Option<Control>) {
        let answer = match control {
            Control::Flush { .. } if !self.config.flush_enabled => {
                Answer::Denied("CLIENT_ERROR flush_all not allowed")
            }
            Control::Flush { when, prefix } => {
                worker.counters.add(Counter::CmdFlush, 1);
                let found = match &self.backend {
                    Backend::Cluster(cluster) => cluster.flush(when, prefix).await,
                    Backend::Alone(alone) => alone.flush(&self.config, when, prefix).await,
                };
                found.map_or_else(Answer::Failed, |found| {
                    if found { Answer::Ok } else { Answer::Line("NOT_FOUND".into()) }
                })
            }
            Control::Dump(_) | Control::ScanKeys(_) | Control::Export(_)
                if !self.config.dumping_enabled =>
            {
                Answer::Denied("ERROR metadump not allowed")
            }
            Control::Dump(from) => return self.dump(from).await,
            Control::ScanKeys(scan) => self.scan_keys(&scan).await.unwrap_or_else(Answer::Failed),
            Control::ScanPrefixes(scan) => {
                self.scan_prefixes(&scan).await.unwrap_or_else(Answer::Failed)
            }
            Control::PrefixStats(names) => {
                self.prefix_stats(&names).await.unwrap_or_else(Answer::Failed)
            }
            Control::Export(export) => self.export(export).await.unwrap_or_else(Answer::Failed),
            Control::Login(login) => {
                let admitted = login.is_some_and(|login| self.access.read().admits(&login));
                worker.counters.add(Counter::AuthCmds, 1);
                if !admitted {
                    worker.counters.add(Counter::AuthErrors, 1);
                    tokio::time::sleep(WRONG_PASSWORD_PAUSE).await;
                }
                Answer::Login(admitted)
            }
            Control::Mechanisms => Answer::Mechanisms,
            Control::Unauthenticated => Answer::Unauthenticated,
            Control::Reload => done(self.reload().await),
            Control::Stats(group) => {
                if let (StatsGroup::Cluster, Backend::Cluster(cluster)) = (group, &self.backend) {
                    cluster.call_roll().await;
                }
                match self.stats(group) {
                    _ if group == StatsGroup::Reset => Answer::Line("RESET".into()),
                    stats => Answer::Stats(stats),
                }
            }
            Control::Scrub => {
                self.backend.store().is_reclaiming();
                Answer::Ok
            }
            Control::Ready => {
                Answer::Line(if self.is_ready() { "READY" } else { "NOT_READY" }.into())
            }
            Control::Version => Answer::Version(self.config.dialect.version()),
            Control::Verbosity(level) => {
                self.verbosity.set(level);
                Answer::Ok
            }
            Control::MemoryLimit(megabytes) => self.limit_memory(megabytes).await,
            Control::Config(tunable, value) => self.configure(tunable, value).await,
            Control::ClusterStatus | Control::Drain => match &self.backend {
                Backend::Alone(_) => {
                    Answer::Refused("CLIENT_ERROR this node is not part of a cluster")
                }
                Backend::Cluster(cluster) if control == Control::Drain => {
                    done(cluster.drain().await)
                }
                Backend::Cluster(cluster) => {
                    cluster.call_roll().await;
                    let status = serde_json::to_string(&cluster.status())
                        .expect("a status always serializes");
                    Answer::Line(format!("STATUS {status}").into())
                }
            },
            Control::Discovery => discovery(match &self.backend {
                Backend::Alone(_) => (1, client.server_address().into_iter().collect()),
                Backend::Cluster(cluster) => cluster.client_addresses(),
            }),
            Control::Checkpoint => done(self.checkpoint().await),
            Control::TooLarge => {
                worker.counters.add(Counter::StoreTooLarge, 1);
                Answer::TooLarge
            }
            Control::Refuse(error) | Control::Close(error) => Answer::Refused(error),
            Control::Unknown => Answer::Unknown,
            Control::Noop => Answer::Noop,
            Control::Quit => Answer::Bye,
        };
        (answer, None)
    }

    /// Whether any key would be served now.
    fn is_ready(&self) -> bool {
        match &self.backend {
            Backend::Alone(_) => true,
            Backend::Cluster(cluster) => cluster.status().slots_unavailable == 0,
        }
    }
}

fn done(result: anyhow::Result<()>) -> Answer {
    let failed =
        |error| Answer::Line(format!("SERVER_ERROR {error:#}").replace(['\r', '\n'], " ").into());
    result.map_or_else(failed, |()| Answer::Ok)
}

/// ElastiCache's form: a version, and then each node's name, address and port.
fn discovery((version, nodes): (u64, Vec<SocketAddr>)) -> Answer {
    let describe =
        |node: &SocketAddr| format!("{0}|{0}|{1}", node.ip().to_canonical(), node.port());
    let body = format!("{version}\n{}\n", nodes.iter().map(describe).collect::<Vec<_>>().join(" "));
    Answer::Line(format!("CONFIG cluster 0 {}\r\n{body}\r\nEND", body.len()).into())
}
