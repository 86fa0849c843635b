//! One running node: wires the parts together, starts them and stops them.

mod announce;
mod daemon;
mod files;
mod former;
mod member;
mod owner;
mod record;
mod watch;

use std::hash::BuildHasher;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result};
use sd_notify::NotifyState;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinSet;

pub use files::lock_dir;
pub use owner::check as check_owner;
pub use record::{OWNER_FILE, OwnerRecord, resolved_path};

use crate::admin;
use crate::cleaner::CleanerThreads;
use crate::cluster::{MapReplaced, open_metadata};
use crate::config::{Config, Durability, LogFormat};
use crate::index::Seed;
use crate::persist::Persistence;
use crate::server::{Access, Alone, Backend, Listener, Server};
use crate::store::{Store, StoreOptions};
use crate::sys::process::{StopSignals, raise_file_limit};
use crate::sys::{BusyPoll, FileShares, SystemClock, SystemDisk, Verbosity, blocking};
use crate::tier::{DataSet, Tier, set_aside_unused};
use crate::transport::Credentials;
use files::{DataDirs, PidFile};
use watch::Watch;

/// How long requests that are under way at a stop get to finish.
const DRAIN_LIMIT: Duration = Duration::from_secs(2);

pub fn event_loop() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().max_blocking_threads(32).build()
}

/// Serves until one of the `StopSignals` comes.
pub fn run(mut config: Config) -> Result<()> {
    if config.daemon && !daemon::detach()? {
        return Ok(());
    }
    // Signals are caught before anything that can take long. One that comes early waits its turn.
    let runtime = event_loop()?;
    let context = runtime.enter();
    let signals = StopSignals::catch()?;
    let hangups = signal(SignalKind::hangup())?;
    drop(context);

    // Before root is given up, since only root may be able to read the key.
    let access = Access::load(&config)?;
    daemon::become_user(&config)?;
    let verbosity = Verbosity::start_logging(
        config.verbosity,
        config.syslog.as_deref(),
        config.log_format == LogFormat::Json,
    );
    Access::warnings(&config).iter().for_each(|warning| tracing::warn!("{warning}"));
    if let Some(warning) = config.container_warning() {
        tracing::warn!("{warning}");
    }
    if !config.ignored.is_empty() {
        tracing::info!("accepted, with no effect here: {}", config.ignored.join(", "));
    }
    former::locate(&mut config);
    let result = runtime.block_on(serve(Arc::new(config), access, verbosity, signals, hangups));
    runtime.shutdown_background();
    match result {
        Err(error) if error.is::<MapReplaced>() => member::start_again(&error),
        result => result,
    }
}

async fn serve(
    config: Arc<Config>,
    access: Access,
    verbosity: Verbosity,
    mut signals: StopSignals,
    hangups: Signal,
) -> Result<()> {
    raise_file_limit()?;
    let files = FileShares::current();
    let room = files.clients(config.threads);
    let connections = config.tunables.conn_limit.load(Relaxed);
    if room < connections as usize {
        tracing::warn!(
            "the limit on open files, {}, is too low for {connections} connections; it leaves room for {room} connections",
            files.limit()
        );
    }
    let dirs = Arc::new(DataDirs::claim(config.clone())?);
    let mut listeners = Listener::open_all(&config)?;
    let subject = admin::Subject::default();
    if let Some(address) = config.http {
        admin::start(address, event_loop()?, subject.clone())?;
    }
    let _pidfile = config.pidfile.as_deref().map(PidFile::write).transpose()?;

    // The system seeds the standard hasher.
    let mut random = fastrand::Rng::with_seed(std::hash::RandomState::new().hash_one(()));
    let busy_poll = BusyPoll::start(&Handle::current(), config.busy_poll);
    let (mut member, mut cluster, mut persistence, mut _cleaners) =
        (JoinSet::new(), None, None, None);
    let backend = if let Some(options) = &config.cluster {
        let joined = tokio::select! {
            joined = member::join(&config, options, random, busy_poll.clone(), &subject) => joined?,
            never = member::turn_clients_away(&listeners, &subject) => match never {},
            () = signals.received() => return Ok(()),
        };
        member.spawn(joined.clone().run());
        Backend::Cluster(cluster.insert(joined).clone())
    } else if config.durability == Durability::Off {
        let options = StoreOptions::new(&config, Seed(random.u64(..)));
        let store =
            Store::new(options, Arc::new(SystemClock)).context("cannot set up the log's memory")?;
        _cleaners = Some(CleanerThreads::start(store.clone(), config.cleaner_threads)?);
        let tier = start_tier(&config, &store, DataSet::Transient, random)?;
        Backend::Alone(Alone { store, tier, persistence: None })
    } else {
        // The ports are known to be free, and are not held while the node may still refuse to start.
        listeners.clear();
        let (options, settings) =
            (StoreOptions::new(&config, Seed(random.u64(..))), config.clone());
        let start = blocking(move || {
            let set_aside = |store: &Store, name: &str| {
                set_aside_unused(&SystemDisk, &settings.tier, store, name)
            };
            Persistence::start(
                Arc::new(SystemDisk),
                Arc::new(SystemClock),
                &settings,
                options,
                &set_aside,
            )
        });
        let (started, cleaners) = tokio::select! {
            started = start => started?,
            () = signals.received() => return Ok(()),
        };
        let store = started.store.clone();
        let tier = start_tier(&config, &store, DataSet::Durable(store.index.seed()), random)?;
        listeners = Listener::open_all(&config)?;
        tokio::spawn(started.clone().keep_checkpointing());
        (persistence, _cleaners) = (Some(started.clone()), Some(cleaners));
        Backend::Alone(Alone { store, tier, persistence: Some(started) })
    };
    dirs.record(backend.store().index.seed());
    let watch = persistence.map(|persistence| Watch { persistence, dirs: dirs.clone() });
    let tier = backend.tier().clone();
    let server =
        Server::new(config.clone(), access, backend, verbosity, start_workers(&config, busy_poll)?);
    subject.server.get_or_init(|| server.clone());
    announce::announce(&config, &listeners);
    let mut accepting: JoinSet<_> =
        listeners.into_iter().map(|listener| server.clone().accept(listener)).collect();
    if config.daemon {
        daemon::report_ready()?;
    }
    tell_systemd(NotifyState::Ready);
    accepting.spawn(reload_at(hangups, server.clone()));
    accepting.spawn(server.clone().free_unused_buffers());
    if let Some(watch) = &watch {
        accepting.spawn(watch.clone().run());
    }

    tokio::select! {
        () = signals.received() => tracing::info!("stopping"),
        Some(failed) = member.join_next() => return failed?,
    }
    tell_systemd(NotifyState::Stopping);
    cluster.iter().for_each(|cluster| cluster.announce_stop());
    accepting.shutdown().await;
    server.drain(DRAIN_LIMIT).await;
    if let Some(cluster) = cluster {
        cluster.stop().await;
    }
    tier.cache.save();
    if let Some(watch) = watch {
        watch.finish().await?;
    }
    tracing::info!("stopped");
    Ok(())
}

async fn reload_at(mut hangups: Signal, server: Arc<Server>) {
    while hangups.recv().await.is_some() {
        let _logged = server.reload().await;
    }
}

/// Does nothing unless systemd has started this process, and asked to be told.
pub fn tell_systemd(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

/// Reads the files that a start would, besides the data. Returns what an operator should know.
pub fn check(config: &Config) -> Result<Vec<String>> {
    Access::load(config)?;
    daemon::user(config)?;
    files::check_data_dirs(config)?;
    if let Some(options) = &config.cluster {
        Credentials::load(&options.ca_file, &options.cert_file, &options.key_file)?;
        open_metadata(options)?;
    }
    let mut warnings = Access::warnings(config);
    warnings.extend(config.container_warning());
    warnings.extend(owner::check(config)?.warnings);
    Ok(warnings)
}

/// For a lone node.
fn start_tier(
    config: &Config,
    store: &Arc<Store>,
    set: DataSet,
    random: fastrand::Rng,
) -> Result<Arc<Tier>> {
    let tier = Tier::open(Arc::new(SystemDisk), &SystemClock, config, set, random)
        .context("cannot open the archive")?;
    tier.archive.list().into_iter().for_each(|id| store.spilled.list(id, false));
    let (runtime, work) = (event_loop()?, tier.clone().run_alone(store.clone()));
    std::thread::Builder::new().name("tier".into()).spawn(move || runtime.block_on(work))?;
    Ok(tier)
}

/// A lone worker shares this thread with the peers' traffic, so that a write crosses no thread.
/// Workers' threads end with the process.
fn start_workers(config: &Config, own_poll: BusyPoll) -> io::Result<Vec<(Handle, BusyPoll)>> {
    if config.threads == 1 {
        return Ok(vec![(Handle::current(), own_poll)]);
    }
    let start = |number| {
        let runtime = event_loop()?;
        let handle = runtime.handle().clone();
        std::thread::Builder::new()
            .name(format!("worker-{number}"))
            .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        Ok((handle.clone(), BusyPoll::start(&handle, config.busy_poll)))
    };
    (0..config.threads).map(start).collect()
}
