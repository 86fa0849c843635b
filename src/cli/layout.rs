//! The directory of a cluster: certificates and a configuration for each node.

use std::collections::BTreeMap;
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Parser;

use crate::config::{
    CA_FILE, CERT_FILE, Config, KEY_FILE, Settings, memory_in_container, resolve_http,
};
use crate::sys::process::cores;
use crate::sys::{Disk, SystemDisk, replace_file};
use crate::transport::{Authority, cluster_name};

pub const METADATA_FILE: &str = "metadata";
pub const CONFIG_FILE: &str = "ramlog.toml";
pub const AUTHORITY_KEY_FILE: &str = "ca-key.pem";
const HTTP_OFFSET: usize = 1000;
/// An HTTP port from here on stood in for one that was taken, and is not kept for the next run.
const FIRST_KERNEL_PORT: u16 = 32768;

/// What follows `--`.
#[derive(Parser)]
#[command(name = "ramlog cluster … --", no_binary_name = true, args_override_self = true)]
pub struct NodeFlags {
    #[command(flatten)]
    settings: Settings,
}

impl NodeFlags {
    pub fn read(flags: &[String]) -> Result<Settings> {
        let settings = Self::parse_from(flags).settings;
        ensure!(!settings.check, "--check is for `ramlog serve`");
        let settings = settings.with_file()?;
        for warning in &settings.variable_warnings {
            writeln!(std::io::stderr(), "warning: {warning}")?;
        }
        Ok(settings)
    }
}

/// A node on this machine.
pub struct NodeLayout {
    pub name: String,
    pub dir: PathBuf,
    pub config: Config,
    settings: Settings,
}

pub fn node_dir(dir: &Path, number: usize) -> PathBuf {
    dir.join(format!("node-{number}"))
}

/// The settings of the last run, by the number of each node that still has its file.
fn last_run(dir: &Path) -> Result<BTreeMap<usize, Settings>> {
    let mut nodes = BTreeMap::new();
    for number in 0..64 {
        let path = node_dir(dir, number).join(CONFIG_FILE);
        if path.exists() {
            nodes.insert(number, Settings::read(&path)?);
        }
    }
    Ok(nodes)
}

/// Works out each node's settings, from `given` over those of the last run. A node that is new, or
/// has lost its file, inherits them from the others. Writes nothing.
pub fn plan(dir: &Path, nodes: Option<usize>, given: Settings) -> Result<Vec<NodeLayout>> {
    let earlier = last_run(dir)?;
    let existing = earlier.last_key_value().map_or(0, |(last, _)| last + 1);
    let nodes = nodes.unwrap_or(if existing > 0 { existing } else { 4 });
    ensure!(
        (2..=64).contains(&nodes),
        "--nodes is {nodes}; expected 2 to 64 (for one node, see `ramlog serve`)"
    );
    ensure!(
        nodes >= existing,
        "--nodes is {nodes}, but {} has {existing} nodes, which all may hold data",
        dir.display()
    );
    ensure!(
        given.replicas.is_none_or(|replicas| replicas < nodes),
        "--replicas counts backups besides the master, so with {nodes} nodes it can be {} at most",
        nodes - 1
    );
    let own = [
        &given.data_dir,
        &given.data_path,
        &given.logs_path,
        &given.pidfile,
        &given.metadata_file,
        &given.ca_file,
        &given.cert_file,
        &given.key_file,
        &given.unix_socket,
    ];
    ensure!(
        own.iter().all(|path| path.is_none())
            && given.node_name.is_none()
            && given.advertise.is_none(),
        "`cluster up` chooses each node's name, address and files itself; use --dir and --port"
    );

    ensure!(
        !given.daemon,
        "`cluster up` stays in the foreground; cluster/start runs it in the background"
    );

    let members: Vec<_> = earlier.values().cloned().collect();
    let inherited = Settings::inherited(&members, None)?;
    let uses_etcd = given.etcd.is_some() || inherited.etcd.is_some();
    ensure!(
        !uses_etcd || !dir.join(METADATA_FILE).exists(),
        "the cluster in {} has its metadata in a file, and cannot change to etcd",
        dir.display()
    );
    let earlier_first_port =
        earlier.iter().find_map(|(&number, node)| node.port?.checked_sub(number as u16));
    let first_port = given.port.or(earlier_first_port).unwrap_or(11211);
    let plan_node = |number: usize| {
        let port =
            first_port.checked_add(number as u16).context("--port leaves no room for all nodes")?;
        let (name, node_dir) = (format!("node-{number}"), node_dir(dir, number));
        let before = earlier.get(&number).unwrap_or(&inherited).clone();
        let chosen = before.http.as_deref().map(resolve_http).transpose()?;
        let chosen =
            chosen.filter(|own| before.port == Some(port) && own.port() < FIRST_KERNEL_PORT);
        let http = match (&given.http, chosen) {
            (Some(first), _) => http_address(resolve_http(first)?, number)?,
            (None, Some(own)) => http_address(own, 0)?,
            _ => http_address(SocketAddr::from((Ipv4Addr::LOCALHOST, port)), HTTP_OFFSET)?,
        };
        let fixed = Settings {
            http: Some(http.to_string()),
            port: Some(port),
            node_name: Some(name.clone()),
            advertise: Some(SocketAddr::from((Ipv4Addr::LOCALHOST, port))),
            data_dir: Some(node_dir.clone()),
            pidfile: Some(node_dir.join("ramlog.pid")),
            metadata_file: (!uses_etcd).then(|| dir.join(METADATA_FILE)),
            initial_nodes: Some(nodes),
            ..Settings::default()
        };
        let defaults = Settings {
            threads: Some((cores() / nodes).max(1)),
            memory_limit: memory_in_container(nodes, &given),
            replicas: Some((nodes - 1).min(2)),
            ..Settings::default()
        };
        let settings = fixed.over(given.clone())?.over(before)?.over(defaults)?;
        Ok(NodeLayout { name, dir: node_dir, config: Config::new(&settings)?, settings })
    };
    (0..nodes).map(plan_node).collect()
}

/// So many ports on, or any free one if that is taken: the status page must not keep a cluster down.
fn http_address(base: SocketAddr, offset: usize) -> Result<SocketAddr> {
    let bind = |port| TcpListener::bind((base.ip(), port))?.local_addr();
    let wanted = base.port().checked_add(offset as u16).and_then(|port| bind(port).ok());
    wanted
        .map_or_else(|| bind(0), Ok)
        .with_context(|| format!("cannot listen for HTTP on {}", base.ip()))
}

/// The cluster's certificate authority, made on first use.
pub fn authority(dir: &Path) -> Result<Authority> {
    let path = dir.join(AUTHORITY_KEY_FILE);
    if path.exists() {
        return Authority::from_key_pem(&std::fs::read_to_string(&path)?)
            .with_context(|| format!("cannot read {}", path.display()));
    }
    let authority = Authority::generate()?;
    replace_file(&SystemDisk, &path, authority.key_pem().as_bytes())?;
    Ok(authority)
}

impl NodeLayout {
    pub fn config_file(&self) -> PathBuf {
        self.dir.join(CONFIG_FILE)
    }

    pub fn log_file(&self) -> PathBuf {
        self.dir.join("ramlog.log")
    }

    pub fn write(&self, authority: &Authority) -> Result<()> {
        write_node(&self.dir, self.settings.clone(), authority, "cluster up")
    }
}

pub fn write_node(
    dir: &Path,
    mut settings: Settings,
    authority: &Authority,
    command: &str,
) -> Result<()> {
    SystemDisk.create_dir(dir)?;
    let (certificate, key) = authority.issue(settings.node_name.as_deref().unwrap_or_default())?;
    for (name, text) in
        [(CA_FILE, authority.certificate_pem()?), (CERT_FILE, certificate), (KEY_FILE, key)]
    {
        replace_file(&SystemDisk, &dir.join(name), text.as_bytes())?;
    }
    if settings.etcd.is_some() && settings.cluster_name.is_none() {
        settings.cluster_name = Some(cluster_name(&dir.join(CA_FILE))?);
    }
    let note = format!(
        "# `ramlog {command}` writes this file again at each run. It keeps settings, but not comments.\n"
    );
    Ok(replace_file(
        &SystemDisk,
        &dir.join(CONFIG_FILE),
        (note + &toml::to_string(&settings)?).as_bytes(),
    )?)
}
