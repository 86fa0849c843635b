//! `ramlog cluster restore-map`.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;

use crate::cluster::{KeptMap, MapRestore, Restored, open_metadata};
use crate::config::{Config, Settings};
use crate::sys::SystemDisk;
use crate::transport::{Credentials, Quic};

const IDLE_LIMIT: Duration = Duration::from_secs(5);

#[derive(Args)]
pub struct RestoreMapArgs {
    /// Any node's settings, which say where the metadata store, the node and its certificates are
    #[arg(long, value_name = "FILE")]
    config: PathBuf,

    /// Go on although members do not answer, or the store holds a map that is in use elsewhere
    #[arg(long)]
    force: bool,
}

pub async fn run(args: RestoreMapArgs) -> Result<()> {
    let config = Config::new(&Settings::read(&args.config)?)?;
    let options = config.cluster.as_ref().context("that node is not part of a cluster")?;
    let credentials = Credentials::load(&options.ca_file, &options.cert_file, &options.key_file)?;
    let any_address: IpAddr = match options.advertise.ip() {
        own if own.is_loopback() => own,
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let transport = Quic::bind((any_address, 0).into(), &credentials, IDLE_LIMIT)?;
    let on_disk = KeptMap::open(Arc::new(SystemDisk), &config.data_dir, &options.name)?;
    let restore = MapRestore {
        store: &*open_metadata(options)?,
        transport: &*transport,
        address: options.advertise,
        on_disk: on_disk.recollection(),
        force: args.force,
        writer: fastrand::u32(..),
    };
    print(&restore.run().await?, &mut std::io::stdout().lock())
}

fn print(restored: &Restored, out: &mut impl Write) -> Result<()> {
    let counter = restored.counter;
    if restored.was_written {
        writeln!(out, "the map is restored, as number {counter}; the nodes go on by themselves")?;
    } else {
        writeln!(out, "the store has the newest known map, number {counter}; nothing was changed")?;
    }
    for (what, names) in [("answered", &restored.answered), ("did not answer", &restored.missing)] {
        if !names.is_empty() {
            writeln!(out, "{what}: {}", names.join(", "))?;
        }
    }
    for name in &restored.overruled {
        writeln!(
            out,
            "{name} has served under another map; stop it, move its replicas/ away, and start it again"
        )?;
    }
    Ok(())
}
