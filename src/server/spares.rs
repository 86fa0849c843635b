//! Long buffers that are kept for the next long request or reply.
//! Fresh memory costs more than the copying does.

use parking_lot::Mutex;

/// Shorter buffers are not worth a mapping of their own.
const MIN_MAPPED_LEN: usize = 128 << 10;
/// The C library gives an allocation of this length a mapping of its own, whatever came before.
const ALWAYS_MAPPED_LEN: usize = 32 << 20;

/// A buffer whose memory goes back to the system when it is freed. Each thread's heap keeps the most
/// that it has ever held, so buffers from the heaps would add up to several budgets.
fn mapped_buffer(capacity: usize) -> Vec<u8> {
    let mut buffer = Vec::new();
    if capacity >= MIN_MAPPED_LEN && buffer.try_reserve_exact(ALWAYS_MAPPED_LEN).is_ok() {
        buffer.shrink_to(capacity);
    }
    buffer.reserve_exact(capacity);
    buffer
}

struct Spare {
    buffer: Vec<u8>,
    /// It was already here at the last call of `drop_unused`.
    is_old: bool,
}

#[derive(Default)]
pub struct Spares(Mutex<Vec<Spare>>);

fn shrink_to(spares: &mut Vec<Spare>, limit: usize) {
    let mut total = 0;
    spares.retain(|spare| {
        total += spare.buffer.capacity();
        total <= limit
    });
}

impl Spares {
    /// An empty buffer for `capacity` bytes. Where no spare suits, those beyond `limit` bytes are freed.
    pub fn take(&self, capacity: usize, limit: usize) -> Vec<u8> {
        let mut spares = self.0.lock();
        let suitable = capacity..capacity + capacity / 2;
        match spares.iter().rposition(|spare| suitable.contains(&spare.buffer.capacity())) {
            Some(at) => spares.swap_remove(at).buffer,
            None => {
                shrink_to(&mut spares, limit);
                mapped_buffer(capacity)
            }
        }
    }

    /// Keeps `buffer`, as far as all spares then hold at most `limit` bytes.
    pub fn keep(&self, mut buffer: Vec<u8>, limit: usize) {
        buffer.clear();
        let mut spares = self.0.lock();
        spares.push(Spare { buffer, is_old: false });
        shrink_to(&mut spares, limit);
    }

    /// Frees the spares that nobody has taken since the last call.
    pub fn drop_unused(&self) {
        self.0.lock().retain_mut(|spare| !std::mem::replace(&mut spare.is_old, true));
    }
}
