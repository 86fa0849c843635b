//! The machines of a simulation, and what a script can do to them and learn of them.

use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::metadata::{Handle, Register};
use super::network::{Endpoint, Fate, Network};
use super::process::{DriftingClock, Process};
use super::{ms, sleep};
use crate::cluster::map::ClusterMap;
use crate::cluster::{Cluster, ClusterService, Environment, KeptMap, MapReplaced, Status};
use crate::config::{Config, Settings};
use crate::store::Store;
use crate::sys::test_disk::TestDisk;
use crate::sys::{BusyPoll, Disk};
use crate::transport::{MasterId, Request};

pub const DATA_DIR: &str = "/data";
const FIRST_PORT: u16 = 10_000;
const WAIT_LIMIT: Duration = Duration::from_secs(120);

struct Machine {
    disk: TestDisk,
    process: Option<Arc<Process>>,
    power_cuts: usize,
    /// Until when its link is taken up, sending and receiving.
    busy_until: [Instant; 2],
}

pub struct Shared {
    pub settings: Mutex<Settings>,
    pub random: Mutex<fastrand::Rng>,
    pub network: Network,
    pub register: Register,
    pub start: Instant,
    /// Cancelled if a node panics.
    pub panicked: CancellationToken,
    machines: Mutex<Vec<Machine>>,
}

#[derive(Clone)]
pub struct World(Arc<Shared>);

impl Deref for World {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

pub fn name_of(node: usize) -> String {
    format!("node-{node}")
}

pub fn address_of(node: usize) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, FIRST_PORT + node as u16).into()
}

pub fn node_at(address: SocketAddr) -> usize {
    (address.port() - FIRST_PORT).into()
}

/// With RAMLOG_SIM_LOG set, the nodes' logs are printed, with the simulated time.
pub fn log_if_asked() -> Option<tracing::subscriber::DefaultGuard> {
    struct Time(Instant);
    impl tracing_subscriber::fmt::time::FormatTime for Time {
        fn format_time(
            &self,
            out: &mut tracing_subscriber::fmt::format::Writer<'_>,
        ) -> std::fmt::Result {
            write!(out, "{:>6}", self.0.elapsed().as_millis())
        }
    }
    std::env::var_os("RAMLOG_SIM_LOG")?;
    let lines = tracing_subscriber::fmt()
        .with_timer(Time(Instant::now()))
        .with_target(false)
        .with_ansi(false);
    Some(tracing::subscriber::set_default(
        lines.with_max_level(tracing::Level::DEBUG).with_test_writer().finish(),
    ))
}

impl Shared {
    pub fn process(&self, node: usize) -> Option<Arc<Process>> {
        self.machines.lock()[node].process.clone()
    }

    pub fn cluster(&self, node: usize) -> Option<Arc<Cluster>> {
        self.process(node)?.cluster.get().cloned()
    }

    /// When a transfer from one node to another ends.
    pub fn occupy_links(&self, ends: [usize; 2], time: Duration) -> Instant {
        let mut machines = self.machines.lock();
        let occupy = |way: usize| {
            let until = &mut machines[ends[way]].busy_until[way];
            *until = (*until).max(Instant::now()) + time;
            *until
        };
        (0..2).map(occupy).max().unwrap()
    }
}

impl World {
    pub fn new(seed: u64, settings: Settings) -> Self {
        Self(Arc::new(Shared {
            settings: Mutex::new(settings),
            random: Mutex::new(fastrand::Rng::with_seed(seed)),
            network: Network::default(),
            register: Register::default(),
            start: Instant::now(),
            panicked: CancellationToken::new(),
            machines: Mutex::default(),
        }))
    }

    pub fn downgrade(&self) -> Weak<Shared> {
        Arc::downgrade(&self.0)
    }

    pub fn fork(&self) -> fastrand::Rng {
        self.random.lock().fork()
    }

    pub fn nodes(&self) -> usize {
        self.machines.lock().len()
    }

    pub fn running(&self) -> Vec<usize> {
        (0..self.nodes()).filter(|&node| self.process(node).is_some()).collect()
    }

    pub fn add_node(&self) -> usize {
        self.machines.lock().push(Machine {
            disk: TestDisk::default(),
            process: None,
            power_cuts: 0,
            busy_until: [self.start; 2],
        });
        self.boot(self.nodes() - 1);
        self.nodes() - 1
    }

    /// Starts a node, unless it runs.
    pub fn boot(&self, node: usize) {
        if self.process(node).is_some() {
            return;
        }
        tracing::info!("node {node} starts");
        let mut own = Settings {
            node_name: Some(name_of(node)),
            advertise: Some(address_of(node)),
            metadata_file: Some("unused".into()),
            data_dir: Some(DATA_DIR.into()),
            threads: Some(1),
            port: Some(FIRST_PORT + node as u16),
            ..self.settings.lock().clone()
        };
        // The process runs the cleaner itself, and may have less memory than users can ask for.
        let memory = own.memory_limit.take().unwrap().0;
        own.memory_limit = "4m".parse().ok();
        let config = Arc::new(Config { cleaner_threads: 0, memory, ..Config::new(&own).unwrap() });
        let (mut random, world) = (self.fork(), Arc::downgrade(&self.0));
        let process = Process::new(node, random.fork(), self.panicked.clone());
        let clock = DriftingClock {
            start: self.start,
            rate: 0.95 + random.f64() / 10.0,
            wall: ms(1_800_000_000_000 + random.u64(..200)),
        };
        let (clock, disk) = (Arc::new(clock), Arc::new(self.disk(node)));
        let transport =
            Arc::new(Endpoint { world: world.clone(), node, process: Arc::downgrade(&process) });
        let metadata = Arc::new(Handle(world.clone(), node));
        let this = Arc::downgrade(&process);
        let kept = KeptMap::open(disk.clone(), &config.data_dir, &name_of(node)).unwrap();
        let busy_poll = BusyPoll::start(&tokio::runtime::Handle::current(), Duration::ZERO);
        let service = Arc::new(ClusterService::new(kept.clone(), busy_poll));
        process.service.get_or_init(|| service.clone());
        let boot_id = format!("boot {}", self.machines.lock()[node].power_cuts);
        process.spawn(async move {
            // As a service manager would, while the metadata store is away.
            let cluster = loop {
                let environment = Environment {
                    clock: clock.clone(),
                    disk: disk.clone(),
                    transport: transport.clone(),
                    metadata: metadata.clone(),
                    kept: kept.clone(),
                    waiting: Arc::default(),
                    boot_id: boot_id.clone(),
                    random: random.fork(),
                };
                match Cluster::join(config.clone(), config.cluster.clone().unwrap(), environment)
                    .await
                {
                    Ok(cluster) => break cluster,
                    Err(error) if error.is::<MapReplaced>() => return start_again(&world, node),
                    Err(error) => assert!(error.to_string().contains("does not answer"), "{error}"),
                }
            };
            let process = this.upgrade().unwrap();
            process.cluster.get_or_init(|| cluster.clone());
            service.set_joined(cluster.clone());
            process.spawn(clean(cluster.clone(), random));
            drop(process);
            let error = cluster.run().await.unwrap_err();
            assert!(error.is::<MapReplaced>(), "{error:#}");
            start_again(&world, node);
        });
        self.machines.lock()[node].process = Some(process);
    }

    /// As `kill -9`: what was written stays.
    pub fn crash(&self, node: usize) {
        tracing::info!("node {node} crashes");
        let process = self.machines.lock()[node].process.take();
        process.inspect(|process| process.kill());
    }

    pub fn cut_power(&self, node: usize) {
        self.crash(node);
        self.machines.lock()[node].power_cuts += 1;
        self.set_disk(node, self.disk(node).after_power_cut(&mut self.fork()));
    }

    pub fn disk(&self, node: usize) -> TestDisk {
        self.machines.lock()[node].disk.clone()
    }

    pub fn set_disk(&self, node: usize, disk: TestDisk) {
        self.machines.lock()[node].disk = disk;
    }

    /// The files of one master's replicas, by rising segment: segment, node and path.
    pub fn replicas(&self, master: MasterId) -> Vec<(u64, usize, PathBuf)> {
        let prefix = format!("master-{master}.segment-");
        let segment = |path: &Path| {
            path.file_name()?.to_str()?.strip_prefix(&prefix)?.split('.').next()?.parse().ok()
        };
        let files = (0..self.nodes()).flat_map(|node| {
            self.disk(node)
                .list(Path::new("/data/replicas"))
                .unwrap()
                .into_iter()
                .map(move |path| (node, path))
        });
        let mut replicas: Vec<_> =
            files.filter_map(|(node, path)| Some((segment(&path)?, node, path))).collect();
        replicas.sort();
        replicas
    }

    pub fn cut(&self, links: impl IntoIterator<Item = (usize, usize)>) {
        let mut cuts = self.network.cuts.read(Clone::clone);
        cuts.extend(links);
        tracing::info!("these links are cut: {cuts:?}");
        self.network.cuts.set_if(cuts, |_, _| true);
    }

    /// Cuts both ways between `side` and the other nodes.
    pub fn partition(&self, side: &[usize]) {
        let others = (0..self.nodes()).filter(|node| !side.contains(node));
        self.cut(
            others.flat_map(|other| {
                side.iter().flat_map(move |&node| [(node, other), (other, node)])
            }),
        );
    }

    pub fn take_store_from(&self, nodes: impl IntoIterator<Item = usize>) {
        self.register.away_for.lock().extend(nodes);
        tracing::info!("the store is away for {:?}", self.register.away_for.lock());
    }

    /// Decides the fate of each call, from its ends and its request.
    pub fn filter(&self, filter: impl FnMut(usize, usize, &Request) -> Fate + Send + 'static) {
        *self.network.filter.lock() = Some(Box::new(filter));
    }

    /// Mends the network, and thaws every process.
    pub fn heal(&self) {
        tracing::info!("healed");
        self.network.cuts.set_if(Default::default(), |_, _| true);
        self.network.filter.lock().take();
        std::mem::take(&mut *self.network.weather.lock());
        self.register.away_for.lock().clear();
        (0..self.nodes()).filter_map(|node| self.process(node)).for_each(|process| process.thaw());
    }

    /// The map as the store has it.
    pub fn map(&self) -> ClusterMap {
        self.register.value.read(|(_, value)| ClusterMap::decode(value).unwrap())
    }

    pub fn id(&self, node: usize) -> MasterId {
        self.cluster(node).unwrap().master().id
    }

    pub fn store(&self, node: usize) -> Arc<Store> {
        self.cluster(node).unwrap().store()
    }

    pub fn status(&self, node: usize) -> Status {
        self.cluster(node).unwrap().status()
    }

    pub async fn until(&self, what: &str, mut condition: impl FnMut() -> bool) {
        let deadline = Instant::now() + WAIT_LIMIT;
        for pause in 1.. {
            if condition() {
                return;
            }
            if Instant::now() > deadline {
                let statuses = self
                    .running()
                    .into_iter()
                    .filter_map(|node| Some(self.cluster(node)?.status()));
                let statuses: Vec<_> =
                    statuses.map(|status| serde_json::to_string(&status).unwrap()).collect();
                panic!("waited in vain for {what}:\n{}", statuses.join("\n"));
            }
            sleep(pause.min(50)).await;
        }
    }

    /// Until the running nodes are the members, have even shares, and are as replicated as can be.
    pub async fn settle(&self) {
        let is_settled = || {
            let running = self.running();
            let stored = self.register.value.read(|(_, value)| value.clone());
            running.iter().all(|&node| {
                self.cluster(node).is_some_and(|cluster| {
                    let (known, master) = (cluster.directory.revision(), cluster.master());
                    let is_even = || {
                        known.map.takers().all(|taker| known.map.next_move(taker, false).is_none())
                    };
                    known.encoded == stored
                        && known.map.alive().count() == running.len()
                        && known
                            .map
                            .alive()
                            .all(|member| member.standing == crate::cluster::Standing::Up)
                        && known.map.is_alive(master.id)
                        && known.map.runs().all(|(slot, _)| slot.is_settled())
                        && master.replication.has_enough_backups()
                        && !cluster.health(&master).rebuilding
                        && (master.replication.short_of(cluster.options.replicas) == 0
                            || known.map.takers().count() <= cluster.options.replicas)
                        && cluster.misses.lock().is_empty()
                        && (node != running[0] || is_even())
                })
            })
        };
        self.until("the cluster to settle", is_settled).await;
    }
}

/// What a real process does by `exec`.
fn start_again(world: &Weak<Shared>, node: usize) {
    let world = World(world.upgrade().unwrap());
    world.crash(node);
    world.boot(node);
}

async fn clean(cluster: Arc<Cluster>, mut random: fastrand::Rng) {
    loop {
        let store = cluster.store();
        let worked = store.cleaner.step(&*store, 0);
        sleep(random.u64(if worked { 0..3 } else { 5..40 })).await;
    }
}
