//! `ramlog cluster init`: certificates and a configuration for each of a list of hosts.

use std::collections::BTreeSet;
use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;

use super::layout::{self, CONFIG_FILE, NodeFlags};
use crate::config::{
    CA_FILE, CERT_FILE, Config, KEY_FILE, Megabytes, Settings, read_text, resolve,
};
use crate::sys::{Disk, SystemDisk, replace_file};

/// What `cluster/remote` reads: each node's name, ssh destination and client address.
const LIST_FILE: &str = "nodes";

#[derive(Args)]
pub struct InitArgs {
    /// A file with a line for each node: [USER@]HOST[:PORT] [ZONE]
    #[arg(value_name = "HOSTS")]
    hosts: PathBuf,

    /// etcd's endpoints, separated by commas [default: port 2379 of the first three hosts]
    #[arg(long, value_name = "URL")]
    etcd: Option<Vec<String>>,

    /// Backups of each segment, besides the master [default: 2]
    #[arg(long, value_name = "N")]
    replicas: Option<usize>,

    /// Memory of each node [default: 1024]
    #[arg(short, long, value_name = "MB")]
    memory_limit: Option<Megabytes>,

    /// Where the files go; run again on it, with a longer list, to add nodes
    #[arg(long, default_value = "ramlog-cluster")]
    dir: PathBuf,

    /// Flags of `ramlog serve`, for every node
    #[arg(last = true)]
    flags: Vec<String>,
}

struct Host {
    name: String,
    /// For ssh.
    destination: String,
    address: SocketAddr,
    zone: Option<String>,
}

impl Host {
    fn parse(line: &str, default_port: u16) -> Result<Self> {
        let (target, zone) = match line.split_whitespace().collect::<Vec<_>>()[..] {
            [target] => (target, None),
            [target, zone] => (target, Some(zone.to_owned())),
            _ => bail!("`{line}` has too many words; expected [USER@]HOST[:PORT] [ZONE]"),
        };
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "@:.-_[]".contains(c);
        ensure!(
            target.chars().all(is_plain) && !target.starts_with('-'),
            "`{}` is no host; expected [USER@]HOST[:PORT]",
            target.escape_debug()
        );
        let (user, place) = target.split_at(target.rfind('@').map_or(0, |at| at + 1));
        let address = resolve(place, default_port)?;
        let has_port = place.starts_with('[') || place.matches(':').count() == 1;
        let host = place
            .strip_suffix(&format!(":{}", address.port()))
            .filter(|_| has_port)
            .unwrap_or(place)
            .trim_matches(['[', ']']);
        let name = if address.port() == default_port {
            host.to_owned()
        } else {
            format!("{host}-{}", address.port())
        };
        Ok(Self {
            name: name.replace(':', "_"),
            destination: format!("{user}{host}"),
            address,
            zone,
        })
    }
}

fn read_hosts(path: &Path, default_port: u16) -> Result<Vec<Host>> {
    let mut hosts = Vec::<Host>::new();
    for (number, line) in read_text(path)?.replace("\r\n", "\n").split(['\n', '\r']).enumerate() {
        let (line, place) = (
            line.split('#').next().unwrap_or_default().trim(),
            format!("{}, line {}", path.display(), number + 1),
        );
        if !line.is_empty() {
            let host = Host::parse(line, default_port).context(place.clone())?;
            ensure!(
                hosts.iter().all(|other| other.address != host.address),
                "{place}: {} is listed twice",
                host.address
            );
            hosts.push(host);
        }
    }
    ensure!(
        hosts.len() >= 2,
        "{} lists {} hosts; a cluster needs at least two",
        path.display(),
        hosts.len()
    );
    Ok(hosts)
}

/// The settings of an earlier run, with its paths as they were written.
fn earlier(dir: &Path) -> Result<Option<Settings>> {
    let path = dir.join(CONFIG_FILE);
    path.exists().then(|| Settings::read_verbatim(&path)).transpose()
}

/// The nodes that the last run listed, as far as they still have their settings.
#[derive(Default)]
struct Members {
    names: Vec<String>,
    /// In the order of `names`.
    settings: Vec<Settings>,
}

impl Members {
    /// `list` is the text of the list file. If it leads to no node, each one in `dir` is a member.
    fn read(dir: &Path, list: &str) -> Result<Self> {
        let listed = list.lines().filter_map(|line| line.split_whitespace().next());
        let members = Self::named(dir, listed.map(String::from))?;
        if !members.names.is_empty() || !dir.is_dir() {
            return Ok(members);
        }
        let mut names = BTreeSet::new();
        for entry in dir.read_dir().with_context(|| format!("cannot read {}", dir.display()))? {
            let entry = entry?;
            if entry.path().join(CERT_FILE).exists() {
                names.insert(entry.file_name().to_string_lossy().into_owned());
            }
        }
        Self::named(dir, names)
    }

    fn named(dir: &Path, names: impl IntoIterator<Item = String>) -> Result<Self> {
        let mut members = Self::default();
        for name in names {
            if let Some(settings) = earlier(&dir.join(&name))? {
                members.names.push(name);
                members.settings.push(settings);
            }
        }
        Ok(members)
    }

    /// A member keeps its settings. Any other host inherits the members', even if it once was one.
    fn settings_for(&self, host: &Host, dir: &Path) -> Result<Settings> {
        if let Some(place) = self.names.iter().position(|name| *name == host.name) {
            return Ok(self.settings[place].clone());
        }
        let former = earlier(&dir.join(&host.name))?;
        // Its files are still where it had put them.
        let own = former.clone().unwrap_or_default();
        let places = Settings {
            data_dir: own.data_dir,
            data_path: own.data_path,
            archive_path: own.archive_path,
            ssd_cache: own.ssd_cache,
            ..Settings::default()
        };
        places.over(Settings {
            zone: own.zone,
            listen: Settings::inherited_listen(&self.settings, host.address),
            ..Settings::inherited(&self.settings, former)?
        })
    }
}

/// The files that `settings` expect in a node's directory, and that the operator must put there.
fn operator_files(settings: &Settings) -> impl Iterator<Item = PathBuf> {
    let files = [
        &settings.auth_file,
        &settings.ssl_chain_cert,
        &settings.ssl_key,
        &settings.ssl_ca_cert,
        &settings.etcd_ca_file,
        &settings.etcd_cert_file,
        &settings.etcd_key_file,
    ];
    files.into_iter().flatten().filter(|file| file.is_relative()).cloned()
}

pub fn run(args: InitArgs) -> Result<()> {
    let (dir, flags) = (&args.dir, NodeFlags::read(&args.flags)?);
    let given = Settings {
        etcd: args.etcd,
        replicas: args.replicas,
        memory_limit: args.memory_limit,
        ..Settings::default()
    }
    .over(flags)?;
    ensure!(
        given.node_name.is_none() && given.advertise.is_none() && given.metadata_file.is_none(),
        "`cluster init` takes each node's name and address from the list, and uses etcd"
    );
    ensure!(
        !dir.join("node-0").exists(),
        "{} is the directory of a cluster on this machine; give another --dir",
        dir.display()
    );
    let list = std::fs::read_to_string(dir.join(LIST_FILE)).unwrap_or_default();
    let members = Members::read(dir, &list)?;
    if members.names.is_empty() && !list.is_empty() {
        writeln!(
            std::io::stderr(),
            "warning: {} has lost the directories of its nodes, and with them any passwords, TLS and other settings of earlier runs",
            dir.display()
        )?;
    }
    // A node's name has its port, unless that is the usual one.
    let usual_port = |line: &str| {
        let [name, _, address] = line.split(' ').collect::<Vec<_>>()[..] else { return None };
        Some(address.parse::<SocketAddr>().ok()?.port())
            .filter(|port| !name.ends_with(&format!("-{port}")))
    };
    let hosts =
        read_hosts(&args.hosts, given.port.or(list.lines().find_map(usual_port)).unwrap_or(11211))?;
    let plan = |host: &Host| {
        let own = Settings {
            node_name: Some(host.name.clone()),
            port: Some(host.address.port()),
            advertise: Some(host.address),
            zone: host.zone.clone(),
            ..Settings::default()
        };
        let defaults = Settings {
            listen: Some(vec![host.address.ip().to_string()]),
            etcd: Some(
                hosts
                    .iter()
                    .take(3)
                    .map(|host| format!("http://{}", SocketAddr::new(host.address.ip(), 2379)))
                    .collect(),
            ),
            replicas: Some((hosts.len() - 1).min(2)),
            initial_nodes: Some(hosts.len()),
            data_dir: Some("data".into()),
            ca_file: Some(CA_FILE.into()),
            cert_file: Some(CERT_FILE.into()),
            key_file: Some(KEY_FILE.into()),
            ..Settings::default()
        };
        let settings =
            own.over(given.clone())?.over(members.settings_for(host, dir)?)?.over(defaults)?;
        ensure!(
            settings.replicas < Some(hosts.len()),
            "--replicas counts backups besides the master, so with {} nodes it can be {} at most",
            hosts.len(),
            hosts.len() - 1
        );
        Config::new(&settings).map(|_| settings)
    };
    let plans: Vec<_> = hosts.iter().map(plan).collect::<Result<_>>()?;
    ensure!(
        members.names.is_empty() || dir.join(layout::AUTHORITY_KEY_FILE).exists(),
        "{} has nodes, but lacks {}, which signed their certificates",
        dir.display(),
        layout::AUTHORITY_KEY_FILE
    );

    SystemDisk.create_dir(dir)?;
    let authority = layout::authority(dir)?;
    let mut list = String::new();
    let mut needed_files: BTreeSet<_> = operator_files(&given).collect();
    for (host, settings) in hosts.iter().zip(plans) {
        if !members.names.contains(&host.name) {
            needed_files.extend(operator_files(&settings));
        }
        layout::write_node(&dir.join(&host.name), settings, &authority, "cluster init")?;
        list += &format!("{} {} {}\n", host.name, host.destination, host.address);
    }
    replace_file(&SystemDisk, &dir.join(LIST_FILE), list.as_bytes())?;
    for file in needed_files {
        writeln!(std::io::stdout(), "Put {} into each node's directory.", file.display())?;
    }
    let dir = dir.display();
    Ok(writeln!(
        std::io::stdout(),
        "{dir} has a directory for each of {} nodes. Keep {} secret: it signs their certificates.\n\
         With etcd running, start them all over ssh:\n  CLUSTER_DIR={dir} cluster/remote start\n\
         or copy each directory to its host, and run there:\n  ramlog serve --config {}/{CONFIG_FILE}",
        hosts.len(),
        layout::AUTHORITY_KEY_FILE,
        hosts[0].name,
    )?)
}
