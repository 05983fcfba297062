//! A hash table in shared memory that only grows, and that nobody ever waits for.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

/// Names an entry of a table. 0 names none.
pub type Id = u32;

/// The slots of the small index, and how many of them a key may have.
const NEAR: usize = 1024;
const NEAR_PROBES: usize = 4;
/// How many slots of the large index a key may have. With all of them taken, there is no room for it.
const FAR_PROBES: usize = 32;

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
///
/// The first touch of a page costs the program a fault, often while it holds a lock. So entries are
/// handed out in order, and the first few hundred are found through one page.
#[repr(C)]
pub struct Table<T, const N: usize> {
    /// Hash indexes of ids. A slot is written once.
    near: [AtomicU32; NEAR],
    far: [[AtomicU32; N]; 2],
    /// How many ids have been handed out.
    count: AtomicU32,
    /// 0 until the entry is filled in, and again if it turns out to be spare.
    keys: [AtomicU64; N],
    entries: [T; N],
}

impl<T, const N: usize> Table<T, N> {
    #[inline(always)]
    fn slot(&self, key: u64, step: usize) -> &AtomicU32 {
        let place = (key >> 40) as usize + step;
        match step {
            ..NEAR_PROBES => &self.near[((key >> 54) as usize + step) % NEAR],
            _ => &self.far.as_flattened()[place % (2 * N)],
        }
    }

    #[inline(always)]
    fn slots(&self, key: u64) -> impl Iterator<Item = &AtomicU32> {
        (0..NEAR_PROBES + FAR_PROBES).map(move |step| self.slot(key, step))
    }

    #[inline(always)]
    fn key(&self, id: Id) -> u64 {
        // Acquire pairs with the release in `insert`.
        self.keys.get((id as usize).wrapping_sub(1)).map_or(0, |key| key.load(Acquire))
    }

    #[inline]
    pub fn find(&self, key: u64) -> Id {
        let key = key.max(1);
        // Acquire pairs with the exchange in `insert`.
        let ids = self.slots(key).map(|slot| slot.load(Acquire));
        ids.take_while(|id| *id != 0).find(|id| self.key(*id) == key).unwrap_or(0)
    }

    /// The entry for `key`, or 0 if there is no room. Threads that race may each `fill` an entry,
    /// and all get the same one.
    #[inline]
    pub fn intern(&self, key: u64, fill: impl FnOnce(&T)) -> Id {
        match self.find(key) {
            0 => self.insert(key.max(1), fill),
            id => id,
        }
    }

    #[cold]
    fn insert(&self, key: u64, fill: impl FnOnce(&T)) -> Id {
        let next = |count: u32| (count < N as u32).then(|| count + 1);
        let Ok(index) = self.count.fetch_update(Relaxed, Relaxed, next) else { return 0 };
        let (id, index) = (index + 1, index as usize);
        fill(&self.entries[index]);
        // Release pairs with the acquire in `key`.
        self.keys[index].store(key, Release);
        // Each exchange pairs with those of other threads, and with the loads in `find`.
        let claim = |slot: &AtomicU32| match slot.compare_exchange(0, id, Release, Acquire) {
            Ok(_) => Some(id),
            Err(other) => (self.key(other) == key).then_some(other),
        };
        let winner = self.slots(key).find_map(claim).unwrap_or(0);
        if winner != id {
            self.keys[index].store(0, Relaxed);
        }
        winner
    }

    #[inline]
    pub fn get(&self, id: Id) -> Option<&T> {
        self.entries.get((id as usize).wrapping_sub(1))
    }

    /// The entry, once its creator has filled it in.
    pub fn filled(&self, id: Id) -> Option<&T> {
        self.get(id).filter(|_| self.key(id) != 0)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Id, &T)> {
        let ids = 1..=self.count.load(Relaxed).min(N as u32);
        ids.filter_map(|id| Some((id, self.filled(id)?)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROOM: usize = 8192;

    fn empty() -> Box<Table<AtomicU64, ROOM>> {
        // SAFETY: all zero is an empty table.
        unsafe { Box::new_zeroed().assume_init() }
    }

    #[test]
    fn entries_are_handed_out_in_order_until_all_are_taken() {
        let (table, key) = (empty(), |number: Id| mix(mix(0, number.into()), 0));
        for number in 1..=ROOM as Id {
            assert_eq!(table.find(key(number)), 0);
            assert_eq!(table.intern(key(number), |it| it.store(number.into(), Relaxed)), number);
        }
        assert_eq!(table.intern(key(ROOM as Id + 1), |_| panic!("no room")), 0);
        for (id, entry) in table.iter() {
            assert_eq!(entry.load(Relaxed), id.into());
            assert_eq!(table.intern(key(id), |_| panic!("it is there")), id);
        }
        assert_eq!(table.iter().count(), ROOM);
    }

    #[test]
    fn the_loser_of_a_race_gets_the_winners_entry_and_lists_none_of_its_own() {
        let (table, mut winner) = (empty(), 0);
        let loser = table.intern(7, |_| winner = table.intern(7, |it| it.store(1, Relaxed)));
        assert_eq!((loser, table.find(7)), (winner, winner));
        assert!(table.iter().map(|(id, it)| (id, it.load(Relaxed))).eq([(winner, 1)]));
        // A key that only shares the slot takes the next.
        let other = table.intern(8, |_| winner = table.intern(9, |_| ()));
        assert_eq!([table.find(8), table.find(9)], [other, winner]);
        assert_eq!(table.iter().count(), 3);
    }
}
