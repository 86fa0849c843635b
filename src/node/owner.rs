//! Keeps a node out of the directories of another role, or of another cluster.
//!
//! A directory is a role's if it holds that role's files, or if its record says so. A node may use
//! one that is its own or nobody's. Three cases are special:
//!
//! - Version 0.1.0 wrote no record, and let both roles into one directory. Such a directory stays
//!   open to both, and each role leaves the other's files alone.
//! - A lone node's files that hold no item protect nothing, so a member removes them.
//! - An archive or an SSD cache is claimed by its record only while it has that owner's segments.
//!
//! `check` changes nothing. The record is written last, once the node has started, so that a start
//! with wrong settings claims nothing.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::files::data_dirs;
use super::former;
use super::record::{
    LoneOwner, MemberOwner, OWNER_FILE, OwnerRecord, recorded_path, resolved_path,
};
use crate::cluster::KEPT_MAP_FILE;
use crate::config::{ClusterConfig, Config, Durability, Metadata};
use crate::index::Seed;
use crate::persist::listing::{has_lone_files, has_member_snapshot, seed_of_logs};
use crate::persist::offline::{holds_no_items, remove_lone_files};
use crate::sys::{Disk, SystemDisk, parent};
use crate::tier::data_sets_in;
use crate::transport::cluster_name;

/// What a node keeps in a directory.
#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    /// Snapshots, command logs or replicas.
    Data,
    /// Only spilled segments, in the directory itself or in `archive` inside it.
    Segments,
}

/// What a directory holds, as far as that tells whose it is.
struct Holdings {
    dir: PathBuf,
    purpose: Purpose,
    record: OwnerRecord,
    has_lone_files: bool,
    has_member_files: bool,
    /// The seeds of the data sets that have spilled segments here.
    data_sets: Vec<Seed>,
}

impl Holdings {
    fn of(dir: &Path, purpose: Purpose) -> Result<Self> {
        let record = match purpose {
            Purpose::Data => OwnerRecord::read(dir)?,
            // A failing cache or archive disk must not stop a start.
            Purpose::Segments => OwnerRecord::read(dir).unwrap_or_default(),
        };
        // A directory that cannot be listed is missing, or is reported by whatever needs it.
        let has_member_files = dir.join(KEPT_MAP_FILE).exists()
            || SystemDisk.list(&dir.join("replicas")).is_ok_and(|files| !files.is_empty())
            || has_member_snapshot(&SystemDisk, dir).unwrap_or(false);
        let mut data_sets = data_sets_in(&SystemDisk, dir);
        data_sets.extend(data_sets_in(&SystemDisk, &dir.join("archive")));
        Ok(Self {
            dir: dir.into(),
            purpose,
            record,
            has_lone_files: has_lone_files(&SystemDisk, dir).unwrap_or(false),
            has_member_files,
            data_sets,
        })
    }

    fn is_lone_nodes(&self) -> bool {
        let has_segments = |owner: &LoneOwner| self.data_sets.contains(&owner.seed);
        self.has_lone_files || self.record.lone.as_ref().is_some_and(has_segments)
    }

    fn is_members(&self) -> bool {
        let is_binding = |owner: &MemberOwner| {
            self.purpose == Purpose::Data || self.data_sets.contains(&owner.seed)
        };
        self.has_member_files || self.record.member.as_ref().is_some_and(is_binding)
    }

    fn recorded_cluster(&self) -> Option<&str> {
        self.record.member.as_ref()?.cluster.as_deref()
    }
}

/// The directories that get a record. The default archive has none, since it is inside one that does.
fn directories(config: &Config) -> Result<Vec<Holdings>> {
    let mut dirs: Vec<_> = data_dirs(config).into_iter().map(|dir| (dir, Purpose::Data)).collect();
    let archive = &config.tier.archive_path;
    if config.has_archive() {
        let is_default = *archive == config.data_dir.join("archive");
        dirs.push((if is_default { &config.data_dir } else { archive }, Purpose::Segments));
    }
    dirs.extend(config.tier.caches.iter().map(|cache| (&cache.path, Purpose::Segments)));

    let mut seen = Vec::new();
    dirs.retain(|(dir, _)| {
        let real = dir.canonicalize().unwrap_or_else(|_| dir.into());
        let is_new = !seen.contains(&real);
        seen.push(real);
        is_new
    });
    dirs.into_iter().map(|(dir, purpose)| Holdings::of(dir, purpose)).collect()
}

/// The cluster's name, as in its key in etcd.
fn name_of(options: &ClusterConfig) -> Result<Option<String>> {
    let Metadata::Etcd(etcd) = &options.metadata else { return Ok(None) };
    etcd.cluster_name.clone().map_or_else(|| cluster_name(&options.ca_file), Ok).map(Some)
}

/// A node's leave to use its directories.
#[derive(Default)]
pub struct Admission {
    pub warnings: Vec<String>,
    /// The directories in which a member has found the files of a lone node with no items.
    vacant: Vec<PathBuf>,
}

/// Fails if one of the node's directories is another's.
pub fn check(config: &Config) -> Result<Admission> {
    let mut dirs = directories(config)?;
    let archive = &config.tier.archive_path;
    if config.has_archive() && archive.ends_with("archive") && parent(archive) != config.data_dir {
        // It may be the default archive of another node.
        dirs.push(Holdings::of(parent(archive), Purpose::Segments)?);
    }
    let mut admission = Admission::default();
    match &config.cluster {
        None => admission.admit_lone_node(config, &dirs)?,
        Some(options) => {
            admission.admit_member(config, options, &dirs)?;
            admission.check_unused_logs(config, &dirs)?;
        }
    }
    Ok(admission)
}

impl Admission {
    fn admit_lone_node(&mut self, config: &Config, dirs: &[Holdings]) -> Result<()> {
        let seed = seed_of_logs(&SystemDisk, &config.logs_path);
        for held in dirs.iter().filter(|held| held.is_members()) {
            let has_own_segments = seed.is_some_and(|seed| held.data_sets.contains(&seed));
            if !held.is_lone_nodes() && !has_own_segments {
                bail!(refusal_of_lone_node(held));
            }
            self.warnings.push(warning_of_both(held));
        }
        let was_used =
            |held: &&Holdings| held.purpose == Purpose::Data && held.record.lone.is_some();
        if let Some(used) = dirs.iter().find(was_used)
            && !dirs.iter().any(|held| held.has_lone_files)
        {
            self.warnings.push(format!(
                "{} was a lone node's, but its snapshot and command log are gone; the node starts empty",
                used.dir.display()
            ));
        }
        Ok(())
    }

    fn admit_member(
        &mut self,
        config: &Config,
        options: &ClusterConfig,
        dirs: &[Holdings],
    ) -> Result<()> {
        for held in dirs {
            if let Some(theirs) = held.recorded_cluster().filter(|_| held.is_members())
                && let Some(ours) = name_of(options)?.filter(|ours| ours != theirs)
            {
                bail!(refusal_of_other_cluster(held, theirs, &ours));
            }
            if !held.is_lone_nodes() {
                continue;
            }
            if held.is_members() {
                self.warnings.push(warning_of_both(held));
            } else {
                self.take_if_vacant(config, held)?;
            }
        }
        Ok(())
    }

    /// A member writes no command logs. But where `logs_path` holds a lone node's data, and the
    /// member is new, the operator expects to find that data served.
    fn check_unused_logs(&mut self, config: &Config, dirs: &[Holdings]) -> Result<()> {
        if dirs.iter().any(|held| held.dir == config.logs_path) {
            return Ok(());
        }
        let logs = Holdings::of(&config.logs_path, Purpose::Segments)?;
        if !logs.has_lone_files {
            return Ok(());
        }
        // Both roles have been started with these settings before.
        let is_shared = |held: &Holdings| {
            held.is_members() && (held.is_lone_nodes() || logs.record.lone.is_none())
        };
        if dirs.iter().any(is_shared) {
            self.warnings.push(format!(
                "{} holds a lone node's command logs, which a member neither serves nor changes",
                logs.dir.display()
            ));
            return Ok(());
        }
        self.take_if_vacant(config, &logs)
    }

    fn take_if_vacant(&mut self, config: &Config, held: &Holdings) -> Result<()> {
        let is_configured = held.dir == config.data_path || held.dir == config.logs_path;
        let is_vacant = holds_no_items(&held.dir, &held.dir)
            || is_configured && holds_no_items(&config.data_path, &config.logs_path);
        if !is_vacant {
            bail!(refusal_of_member(held));
        }
        self.vacant.push(held.dir.clone());
        Ok(())
    }

    /// Removes the files of a lone node that had no items. The directories must be locked.
    pub fn clear_vacant(&self) -> Result<()> {
        for dir in &self.vacant {
            remove_lone_files(dir).context("cannot remove the files of an empty lone node")?;
            tracing::info!(
                "{} was a lone node's, which had no items; its files are removed",
                dir.display()
            );
        }
        Ok(())
    }
}

/// Records in each directory that it is this node's, whose data set has this seed. A failure, as on
/// a full disk, stops nothing: the files themselves still tell the role.
pub fn record(config: &Config, seed: Seed) {
    if config.durability == Durability::Off {
        return;
    }
    let warn = |error| tracing::warn!("cannot record whose a directory is: {error:#}");
    match directories(config) {
        Ok(dirs) => {
            for held in dirs.iter().filter(|held| held.dir.is_dir()) {
                record_in(held, config, seed).unwrap_or_else(warn);
            }
        }
        Err(error) => warn(error),
    }
}

fn record_in(held: &Holdings, config: &Config, seed: Seed) -> Result<()> {
    // A record would lock out the owner of the other segments, whose role is unknown.
    let is_shared = held.data_sets.iter().any(|other| *other != seed);
    if held.purpose == Purpose::Segments && is_shared && held.record == OwnerRecord::default() {
        return Ok(());
    }
    let path = |path| recorded_path(&held.dir, path);
    let archive = path(&config.tier.archive_path)?;
    let record = match &config.cluster {
        None => OwnerRecord {
            lone: Some(LoneOwner {
                seed,
                snapshots: path(&config.data_path)?,
                logs: path(&config.logs_path)?,
                archive,
                former: former::places(config)?,
            }),
            member: held.record.member.clone().filter(|_| held.is_members()),
        },
        Some(options) => OwnerRecord {
            lone: held.record.lone.clone().filter(|_| held.is_lone_nodes()),
            member: Some(MemberOwner { seed, cluster: name_of(options)?, archive }),
        },
    };
    if record != held.record {
        record.write(&held.dir)?;
    }
    Ok(())
}

const ACROSS_BY_BACKUP: &str = "To get the data across, run `ramlog backup DIR --server HOST:PORT` \
                                against the running cluster, give this node empty directories, \
                                and run `ramlog restore DIR --server HOST:PORT` against it";

fn refusal_of_lone_node(held: &Holdings) -> String {
    let cluster = held.recorded_cluster();
    let cluster = cluster.map_or("a cluster".into(), |name| format!("the cluster `{name}`"));
    format!(
        "{} belongs to a member of {cluster}, and this is a lone node, since neither etcd nor \
         metadata_file is set; nothing was changed. {ACROSS_BY_BACKUP}",
        held.dir.display()
    )
}

fn refusal_of_other_cluster(held: &Holdings, theirs: &str, ours: &str) -> String {
    format!(
        "{} belongs to a member of the cluster `{theirs}`, and this node's cluster is `{ours}`; \
         nothing was changed. If they are one cluster, correct cluster_name, or remove {} to \
         accept the new name. {ACROSS_BY_BACKUP}",
        held.dir.display(),
        held.dir.join(OWNER_FILE).display()
    )
}

fn refusal_of_member(held: &Holdings) -> String {
    format!(
        "{} belongs to a lone node, and this is a member of a cluster; nothing was changed. \
         To get the data across, give the member empty directories, and once the cluster is up, \
         run `{}`",
        held.dir.display(),
        restore_command(held)
    )
}

/// The command that copies all of a stopped lone node's data to a server.
fn restore_command(held: &Holdings) -> String {
    let mut paths = held.dir.display().to_string();
    if let Some(owner) = &held.record.lone {
        let [snapshots, logs, archive] = [&owner.snapshots, &owner.logs, &owner.archive]
            .map(|path| resolved_path(&held.dir, path));
        paths = snapshots.display().to_string();
        if logs != snapshots {
            paths += &format!(" --logs-path {}", logs.display());
        }
        if archive != snapshots.join("archive") && archive.is_dir() {
            paths += &format!(" --archive {}", archive.display());
        }
        if let Some(archive) = owner.former.as_ref().and_then(|former| former.archive.as_ref()) {
            paths += &format!(" --archive {}", archive.display());
        }
    }
    format!("ramlog restore {paths} --with-command-logs --server HOST:PORT")
}

fn warning_of_both(held: &Holdings) -> String {
    format!(
        "{} holds the files of both a lone node and a cluster's member; this node serves only its \
         own, and keeps the others. docs/persistence.md says how to part them",
        held.dir.display()
    )
}
