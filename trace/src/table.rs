//! A hash table in shared memory that only grows, and that nobody ever waits for.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

/// Names an entry of a table. 0 names none.
pub type Id = u32;

/// How many places a key may have. With all of them taken, the table is full for that key.
const PROBES: usize = 32;

/// Folds `word` into `hash`. The high bits of the result are the good ones.
#[inline(always)]
pub fn mix(hash: u64, word: u64) -> u64 {
    (hash.rotate_left(29) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// Folds `bytes` into `hash`, a word at a time.
pub fn mix_bytes(hash: u64, bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let rest = rest.iter().fold(0, |word, byte| word << 8 | u64::from(*byte));
    let words = words.iter().copied().map(u64::from_le_bytes);
    words.chain([rest, bytes.len() as u64]).fold(hash, mix)
}

/// Keys are 64-bit hashes, and are taken to be unique. All zero is an empty table.
#[repr(C)]
pub struct Table<T, const N: usize> {
    keys: [AtomicU64; N],
    /// Stays 0 if the entry's creator was killed before it had filled it in.
    filled: [AtomicU32; N],
    /// The ids of the filled entries, so that listing a few does not touch every page.
    listed: [AtomicU32; N],
    count: AtomicU32,
    entries: [T; N],
}

impl<T, const N: usize> Table<T, N> {
    fn places(key: u64) -> impl Iterator<Item = usize> {
        (0..PROBES).map(move |step| ((key >> 40) as usize + step) % N)
    }

    pub fn find(&self, key: u64) -> Id {
        let found = Self::places(key).map(|place| (place, self.keys[place].load(Relaxed)));
        let mut taken = found.take_while(|(_, found)| *found != 0);
        taken.find(|(_, found)| *found == key).map_or(0, |(place, _)| place as Id + 1)
    }

    /// The entry for `key`, or 0 if there is no room. Others may use it while `fill` still runs.
    #[inline]
    pub fn intern(&self, key: u64, fill: impl FnOnce(&T)) -> Id {
        let key = key.max(1);
        for place in Self::places(key) {
            let mut found = self.keys[place].load(Relaxed);
            if found == 0 {
                let Err(winner) = self.keys[place].compare_exchange(0, key, Relaxed, Relaxed)
                else {
                    fill(&self.entries[place]);
                    // Release pairs with the acquire in `filled`.
                    self.filled[place].store(1, Release);
                    if let Some(slot) = self.listed.get(self.count.fetch_add(1, Relaxed) as usize) {
                        slot.store(place as Id + 1, Relaxed);
                    }
                    return place as Id + 1;
                };
                found = winner;
            }
            if found == key {
                return place as Id + 1;
            }
        }
        0
    }

    #[inline]
    pub fn get(&self, id: Id) -> Option<&T> {
        self.entries.get((id as usize).wrapping_sub(1))
    }

    /// The entry, once its creator has filled it in.
    pub fn filled(&self, id: Id) -> Option<&T> {
        // Acquire pairs with the release in `intern`.
        self.get(id).filter(|_| self.filled[id as usize - 1].load(Acquire) != 0)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Id, &T)> {
        let listed = self.listed.iter().take(self.count.load(Relaxed) as usize);
        listed.map(|id| id.load(Relaxed)).filter_map(|id| Some((id, self.filled(id)?)))
    }
}
