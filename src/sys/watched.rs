//! A value whose changes can be waited for. Unlike tokio's, it wakes in an order that a seed repeats.

use parking_lot::RwLock;
use tokio::sync::Notify;

#[derive(Default)]
pub struct Watched<T> {
    value: RwLock<T>,
    changed: Notify,
}

impl<T> Watched<T> {
    pub fn new(value: T) -> Self {
        Self { value: RwLock::new(value), changed: Notify::new() }
    }

    pub fn read<R>(&self, read: impl FnOnce(&T) -> R) -> R {
        read(&self.value.read())
    }

    /// Stores `new` if `replaces` says so of the old value.
    pub fn set_if(&self, new: T, replaces: impl FnOnce(&T, &T) -> bool) {
        let mut value = self.value.write();
        if replaces(&new, &value) {
            *value = new;
            drop(value);
            self.changed.notify_waiters();
        }
    }

    pub async fn until(&self, condition: impl Fn(&T) -> bool) {
        loop {
            let changed = self.changed.notified();
            if self.read(&condition) {
                return;
            }
            changed.await;
        }
    }
}
