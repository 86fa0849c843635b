//! Random faults. Those that destroy bytes stay within what the cluster promises to survive.

use super::network::Weather;
use super::operator::Images;
use super::sleep;
use super::world::World;
use crate::cluster::Standing;

const MAX_NODES: usize = 6;

impl World {
    /// Some faults at once, for a while. The next may begin before the cluster is well again.
    /// `earlier` is what an operator may restore.
    pub async fn episode(&self, earlier: &Images, random: &mut fastrand::Rng) {
        if random.u8(..5) == 0 {
            self.operate(earlier, random).await;
        } else if random.u8(..5) == 0 {
            self.destroy(random).await;
        } else {
            for _ in 0..random.usize(1..=3) {
                self.disturb(random);
                // Often at about the time that the last one is noticed, when a takeover has begun.
                sleep([random.u64(..50), random.u64(500..700)][random.usize(..2)]).await;
            }
        }
        sleep([random.u64(..400), random.u64(..2500)][random.usize(..2)]).await;
        self.heal();
        (0..self.nodes()).for_each(|node| self.boot(node));
        sleep(random.u64(..300)).await;
    }

    fn disturb(&self, random: &mut fastrand::Rng) {
        let mut nodes: Vec<_> = (0..self.nodes()).collect();
        random.shuffle(&mut nodes);
        let (one, others) = (nodes[0], &nodes[1..]);
        match random.u8(..16) {
            0..3 => self.crash(one),
            3 => {
                self.crash(one);
                self.boot(one);
            }
            4 => nodes.iter().for_each(|&node| self.crash(node)),
            5 | 6 => {
                tracing::info!("node {one} is frozen");
                self.process(one).inspect(|process| process.freeze());
            }
            7 => self.partition(&nodes[..random.usize(1..=2)]),
            8 => {
                self.partition(&[one]);
                self.take_store_from([one]);
            }
            9 => {
                self.cut(others[..random.usize(1..=others.len())].iter().map(|&other| (one, other)))
            }
            10 => {
                self.cut(others[..random.usize(1..=others.len())].iter().map(|&other| (other, one)))
            }
            11 => self.take_store_from(nodes[..random.usize(1..=nodes.len())].iter().copied()),
            12 | 13 => {
                let weather = Weather {
                    max_delay_ms: [2, 10, 150][random.usize(..3)],
                    losses: random.u32(..15),
                    bandwidth: 0,
                };
                tracing::info!(
                    "delays of {} ms, and {} losses in a thousand",
                    weather.max_delay_ms,
                    weather.losses
                );
                *self.network.weather.lock() = weather;
            }
            14 if self.nodes() < MAX_NODES => _ = self.add_node(),
            _ => {
                tracing::info!("node {one} is drained");
                self.cluster(one).map(|cluster| {
                    self.process(one).unwrap().spawn(async move { cluster.drain().await })
                });
            }
        }
    }

    /// Restarts the nodes that are draining, so that they take part again.
    pub fn undrain(&self) {
        let map = self.map();
        for member in
            map.members.iter().filter(|member| member.draining && member.standing != Standing::Dead)
        {
            let node = super::world::node_at(member.peer_address);
            self.crash(node);
            self.boot(node);
        }
    }

    /// One backup's bytes, and a master's memory; or with synced backups, all that is unsynced.
    async fn destroy(&self, random: &mut fastrand::Rng) {
        if self.settings.lock().backup_fsync == Some(true) && random.bool() {
            let all = random.bool();
            return (0..self.nodes())
                .filter(|_| all || random.bool())
                .for_each(|node| self.cut_power(node));
        }
        self.undrain();
        self.settle().await;
        let (master, backup) = (random.usize(..self.nodes()), random.usize(..self.nodes()));
        let files = self.replicas(self.id(master));
        self.crash(master);
        tracing::info!("node {backup} loses bytes");
        match random.u8(..3) {
            0 => self.cut_power(backup),
            1 => {
                self.crash(backup);
                self.set_disk(backup, Default::default());
            }
            _ => {
                for (.., path) in files.iter().filter(|(_, node, _)| *node == backup) {
                    self.disk(backup).edit(path, |bytes| {
                        let at = random.usize(..bytes.len());
                        bytes[at] ^= 1 << random.u8(..8);
                    });
                }
            }
        }
        sleep(random.u64(..1500)).await;
        [master, backup].into_iter().for_each(|node| self.boot(node));
        self.settle().await;
    }
}
