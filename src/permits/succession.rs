//! At most N, even if the name's file is deleted and another is made.
//!
//! A taker marks its permit outside the file, and then looks whether the file still has the name. A new
//! file gets the name, and then reads the marks before it gives out a permit. So the taker finds that
//! it has to move, or the new file counts it, as [`Holder::INHERITED`], for as long as the mark lasts.

use super::host::{Holder, Host, Standing};
use super::pool::{ABANDONED, Grant, Pool, Size};
use crate::arch::AtomicU32;
use crate::arch::Ordering::{Acquire, Relaxed, Release};

impl<H: Host> Pool<'_, H> {
    /// Makes what was taken count in every later file. If it is too late, it gives all back.
    pub fn confirm(&self, taker: Holder, grants: &[Grant]) -> bool {
        grants.iter().for_each(|grant| self.host.mark(grant.index));
        let standing = self.host.standing();
        if standing != Standing::Named {
            grants.iter().for_each(|grant| self.host.unmark(grant.index));
        }
        if standing == Standing::Lost {
            self.put_back(taker, grants);
        }
        standing != Standing::Lost
    }

    /// Counts the holders of earlier files. Every opener calls it first, so a kill leaves it to the next.
    /// One that comes late may fill a free word needlessly, which the next sweep undoes.
    pub fn inherit(&self, is_settled: &AtomicU32) {
        // Acquire pairs with the release below.
        if is_settled.load(Acquire) != 0 {
            return;
        }
        for index in self.host.marked() {
            let _ = self.size.fetch_update(Relaxed, Relaxed, |word| {
                let size = Size::decode(word, self.words.len());
                Some(Size { widest: size.widest.max(index as usize + 1), ..size }.encode())
            });
            let unheld = |word| (word <= ABANDONED).then_some(Holder::INHERITED.0);
            let _ = self.words[index as usize].fetch_update(Relaxed, Relaxed, unheld);
        }
        is_settled.swap(1, Release);
    }
}
