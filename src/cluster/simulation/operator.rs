//! What operators do to a cluster: they restore its metadata store or a disk from a backup, and they
//! replace its nodes one by one.

use std::path::Path;
use std::sync::{Arc, Weak};

use anyhow::Result;
use bytes::Bytes;

use super::metadata::Handle;
use super::network::{Endpoint, Weather};
use super::sleep;
use super::world::{DATA_DIR, World, address_of, name_of};
use crate::cluster::{KeptMap, MapRestore, Restored};
use crate::replication::REPLICA_DIR;
use crate::sys::test_disk::TestDisk;
use crate::sys::{Disk, replace_file};

/// The metadata store and every disk, as they were at one moment.
pub struct Images {
    pub store: (u64, Bytes),
    pub disks: Vec<TestDisk>,
}

impl World {
    pub fn take_images(&self) -> Images {
        Images {
            store: self.register.value.read(Clone::clone),
            disks: (0..self.nodes()).map(|node| self.disk(node).copy()).collect(),
        }
    }

    /// Puts a revision and a value in the metadata store. As with etcd, it is away meanwhile.
    pub async fn replace_store(&self, contents: (u64, Bytes)) {
        self.take_store_from(0..self.nodes());
        sleep(600).await;
        tracing::info!("the store is replaced, at revision {}", contents.0);
        self.register.value.set_if(contents, |_, _| true);
        self.register.away_for.lock().clear();
    }

    /// Runs `ramlog cluster restore-map` on the node's machine.
    pub async fn restore_map(&self, node: usize, force: bool) -> Result<Restored> {
        let disk = Arc::new(self.disk(node));
        let on_disk = KeptMap::open(disk, Path::new(DATA_DIR), &name_of(node))?.recollection();
        let restore = MapRestore {
            store: &Handle(self.downgrade(), node),
            transport: &Endpoint { world: self.downgrade(), node, process: Weak::new() },
            address: address_of(node),
            on_disk,
            force,
            writer: self.fork().u32(..),
        };
        restore.run().await
    }

    /// Makes the node's replicas those of `image`, and leaves its other files as they are.
    pub fn replace_replicas(&self, node: usize, image: &TestDisk) {
        let disk = self.disk(node);
        let dir = Path::new(DATA_DIR).join(REPLICA_DIR);
        for path in disk.list(&dir).unwrap() {
            disk.remove(&path).unwrap();
        }
        for path in image.list(&dir).unwrap() {
            let mut buffer = Vec::new();
            let bytes = image.open(&path).unwrap().read(0, usize::MAX, &mut buffer).unwrap();
            replace_file(&disk, &path, bytes).unwrap();
        }
    }

    pub fn is_ready(&self, node: usize) -> bool {
        self.cluster(node).is_some_and(|cluster| cluster.not_ready().is_none())
    }

    pub fn is_ok(&self, node: usize) -> bool {
        self.cluster(node).is_some_and(|cluster| cluster.status().state == "ok")
    }

    /// Replaces each node by one with an empty disk, and goes on as soon as that is ready.
    pub async fn replace_nodes(&self, order: &[usize]) {
        for &node in order {
            self.crash(node);
            self.set_disk(node, TestDisk::default());
            self.boot(node);
            self.until("the new node to be ready", || self.is_ready(node)).await;
        }
    }

    /// One job or mistake of an operator's, and then the remedy that the manual gives for it.
    /// `earlier` was taken at any time before.
    pub async fn operate(&self, earlier: &Images, random: &mut fastrand::Rng) {
        self.undrain();
        self.settle().await;
        let recent = self.take_images();
        let images = if random.bool() { earlier } else { &recent };
        sleep(random.u64(600..1500)).await;
        let mut nodes: Vec<_> = (0..self.nodes()).collect();
        random.shuffle(&mut nodes);
        match random.u8(..3) {
            0 => self.lose_map(images, &nodes, random).await,
            1 => self.restore_disk(images, &nodes, random).await,
            _ => {
                // Copies then take longer than a start does.
                let bandwidth = [0, 2000][random.usize(..2)];
                *self.network.weather.lock() = Weather { bandwidth, ..Weather::default() };
                self.replace_nodes(&nodes).await;
                self.heal();
            }
        }
        for &node in &nodes {
            self.boot(node);
        }
        self.settle().await;
    }

    async fn lose_map(&self, images: &Images, nodes: &[usize], random: &mut fastrand::Rng) {
        let latest = self.map();
        let stopped = &nodes[..[0, 1, nodes.len()][random.usize(..3)]];
        for &node in stopped {
            self.crash(node);
        }
        let contents = match random.u8(..4) {
            0 => (0, Bytes::new()),
            1 => (1, latest.encode()),
            _ => images.store.clone(),
        };
        let is_lost = contents.0 == 0 || contents.1 != latest.encode();
        self.replace_store(contents).await;
        // One node may also know nothing, or only what the restored store does.
        if let Some(&first) = stopped.first() {
            match (random.u8(..3), images.disks.get(first)) {
                (0, _) => self.set_disk(first, TestDisk::default()),
                (1, Some(image)) => self.set_disk(first, image.copy()),
                _ => {}
            }
        }
        for &node in stopped {
            self.boot(node);
            sleep([0, random.u64(..4000)][usize::from(node == nodes[0] && random.bool())]).await;
        }
        sleep(random.u64(600..3000)).await;
        assert!(!is_lost || !nodes.iter().any(|&node| self.is_ok(node)), "ok without the map");
        self.restore_map(nodes[random.usize(..nodes.len())], false).await.unwrap();
    }

    /// The first of `nodes` comes back as it was, and some of the others may be late.
    async fn restore_disk(&self, images: &Images, nodes: &[usize], random: &mut fastrand::Rng) {
        let stopped = &nodes[..random.usize(1..=nodes.len())];
        for &node in stopped {
            self.crash(node);
        }
        tracing::info!("node {} gets an earlier disk", nodes[0]);
        let image = images.disks.get(nodes[0]).map(TestDisk::copy).unwrap_or_default();
        if random.bool() {
            self.set_disk(nodes[0], image);
        } else {
            self.replace_replicas(nodes[0], &image);
        }
        for &node in &stopped[..random.usize(1..=stopped.len())] {
            self.boot(node);
        }
        sleep(random.u64(..6000)).await;
    }
}
