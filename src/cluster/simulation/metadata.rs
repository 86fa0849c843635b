//! The simulated metadata store. It can be full, be away for all nodes or some, and lose its answers.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};

use anyhow::{Result, bail};
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::world::Shared;
use super::{ms, sleep};
use crate::cluster::metadata::{MetadataStore, Record, StoreError, Suits};
use crate::sys::Watched;
use crate::transport::StoreFault;

#[derive(Default)]
pub struct Register {
    /// Revision 0 for none.
    pub value: Watched<(u64, Bytes)>,
    /// The nodes that cannot reach it.
    pub away_for: Mutex<BTreeSet<usize>>,
    pub is_full: Mutex<bool>,
    /// The store goes away for this node just when its next change has gone through.
    pub fails_after_change: Mutex<Option<usize>>,
}

impl Register {
    fn check_space(&self) -> Result<()> {
        if *self.is_full.lock() {
            bail!(StoreError::with_detail(StoreFault::Full, "as the script says"));
        }
        Ok(())
    }
}

pub struct Handle(pub Weak<Shared>, pub usize);

impl Handle {
    /// One way.
    async fn travel(&self) -> Result<Arc<Shared>> {
        let world = self.0.upgrade().unwrap();
        let (delay, luck) = {
            let mut random = world.random.lock();
            (random.u64(..3), random.u32(..1000))
        };
        sleep(delay).await;
        if world.register.away_for.lock().contains(&self.1)
            || luck < 5 * world.network.weather.lock().losses
        {
            sleep(100).await;
            bail!("the store does not answer");
        }
        Ok(world)
    }
}

impl MetadataStore for Handle {
    fn get<'a>(&'a self, _: &'a Suits<'a, Record>) -> BoxFuture<'a, Result<Option<Record>>> {
        async move {
            let (revision, value) = self.travel().await?.register.value.read(Clone::clone);
            self.travel().await?;
            Ok((revision > 0).then_some(Record { revision, value }))
        }
        .boxed()
    }

    fn compare_and_swap(
        &self,
        expected: Option<u64>,
        value: Bytes,
    ) -> BoxFuture<'_, Result<Option<u64>>> {
        async move {
            let (register, next) = (&self.travel().await?.register, expected.unwrap_or(0) + 1);
            register.check_space()?;
            let swaps = register.value.read(|old| old.0 + 1 == next);
            register.value.set_if((next, value), |_, _| swaps);
            register.away_for.lock().extend(
                register.fails_after_change.lock().take_if(|node| swaps && *node == self.1),
            );
            self.travel().await?;
            Ok(swaps.then_some(next))
        }
        .boxed()
    }

    fn check_writable(&self) -> BoxFuture<'_, Result<()>> {
        async move { self.travel().await?.register.check_space() }.boxed()
    }

    fn watch(&self, seen: u64) -> BoxFuture<'_, ()> {
        let world = self.0.upgrade().unwrap();
        async move {
            _ = tokio::time::timeout(ms(5000), world.register.value.until(|value| value.0 != seen))
                .await
        }
        .boxed()
    }
}
