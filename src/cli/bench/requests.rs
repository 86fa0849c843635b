//! Which requests one connection sends.

use std::iter::StepBy;
use std::ops::Range;

use super::trees::Tree;
use super::wire::Template;
use super::{BenchArgs, Workload};

/// A prime, by which the hottest keys are scattered among the others.
const SCATTER: u128 = 18_446_744_073_709_551_557;

pub struct Requests {
    workload: Workload,
    connection: u64,
    first_key: u64,
    keys: u64,
    /// One less Zipf's exponent, and the number of keys to that power.
    skew: Option<(f64, f64)>,
    each_key: StepBy<Range<u64>>,
    get: Template,
    set: Template,
    tree: Tree,
    random: fastrand::Rng,
}

impl Requests {
    pub fn new(args: &BenchArgs, connection: u64) -> Self {
        Self {
            workload: args.workload,
            connection,
            first_key: args.first_key,
            keys: args.keys,
            skew: args
                .zipf
                .map(|exponent| (1.0 - exponent, (args.keys as f64 + 1.0).powf(1.0 - exponent))),
            each_key: (connection..args.keys).step_by(args.connections as usize),
            get: Template::new(args.protocol, args.key_size as usize, None),
            set: Template::new(args.protocol, args.key_size as usize, Some(args.value_size.0)),
            tree: Tree::new(args.protocol, args.keys, args.value_size.0),
            random: fastrand::Rng::new(),
        }
    }

    #[inline]
    fn any_key(&mut self) -> u64 {
        let Some((power, all)) = self.skew else { return self.random.u64(..self.keys) };
        let rank = ((all - 1.0) * self.random.f64() + 1.0).powf(1.0 / power) as u64;
        (u128::from(rank) * SCATTER % u128::from(self.keys)) as u64
    }

    /// Returns how many requests it wrote; 0 once a workload that ends has.
    #[inline]
    pub fn write_next(&mut self, out: &mut Vec<u8>) -> usize {
        let key = if self.workload.ends() { self.each_key.next() } else { Some(self.any_key()) };
        let Some(key) = key else { return 0 };
        match self.workload {
            Workload::Mixed if self.random.u8(..10) == 0 => {
                self.set.write(self.first_key + key, out)
            }
            Workload::Get | Workload::Mixed | Workload::Check => {
                self.get.write(self.first_key + key, out)
            }
            Workload::Set | Workload::Fill => self.set.write(self.first_key + key, out),
            Workload::TreeFill => self.tree.fill(key, out),
            Workload::TreeGet => self.tree.get(key.min(self.keys.saturating_sub(10)), out),
            Workload::TreeInsert => {
                self.tree.insert_and_delete(key, self.connection, out);
                return 2;
            }
        }
        1
    }
}
