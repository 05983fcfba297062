//! A process-shared rwlock that the first release's code uses too.

use std::rc::Rc;

use parkline::arch::AtomicU64;
use parkline::arch::Ordering::{Acquire, SeqCst};
use parkline::raw::rwlock::{Kind, RwLock};
use parkline::sys::futex::{ALL, Futex, Scope, Wake};
use parkline::sys::model::{Timing, check_fresh, deadline, spawn};

use self::Role::*;
use crate::support::Counter;

const WRITER: u64 = 1;
const PHASE: u64 = 1 << 5;
const WAKING: u64 = 1 << 6;
const STALLED: u64 = 1 << 7;
const HUNGRY: u64 = 1 << 8;
const WAITING_WRITER: u64 = 1 << 9;
const WAITING_READER: u64 = 1 << 24;
const READER: u64 = 1 << 39;
const WAITING_WRITERS: u64 = WAITING_READER - WAITING_WRITER;
const WAITING_READERS: u64 = READER - WAITING_READER;
const READER_BIT: u32 = 1;
const WRITER_BIT: u32 = 2;

fn is_open(state: u64) -> bool {
    state & WRITER == 0 && state < READER
}

fn admit_readers(state: u64) -> u64 {
    match (state & WAITING_READERS) / WAITING_READER {
        0 => state,
        count => ((state ^ PHASE) & !(WAITING_READERS | WAKING | HUNGRY)) + count * READER,
    }
}

/// The first release's protocol for a shared lock, less its spins and deadlines. It never changes.
struct Peer<'a>(&'a AtomicU64, Kind);

impl Peer<'_> {
    fn prefers_readers(&self) -> bool {
        self.1 == Kind::PreferReaders
    }

    fn blocks_readers(&self, state: u64) -> bool {
        state & WRITER != 0 || state & WAITING_WRITERS != 0 && !self.prefers_readers()
    }

    fn futex(&self, bitset: u32) -> Futex {
        Futex::low_half(self.0, Scope::Shared).bitset(bitset)
    }

    fn replace(&self, old: u64, new: u64) -> bool {
        self.0.compare_exchange(old, new, SeqCst, Acquire).is_ok()
    }

    fn publish(&self, old: u64, new: u64) -> bool {
        let wanted = WAITING_WRITERS | (WAITING_READERS * u64::from(self.prefers_readers()));
        let wakes_one = new & wanted != 0 && is_open(new) && new & (WAKING | STALLED) == 0;
        if !self.replace(old, new | (WAKING * u64::from(wakes_one))) {
            return false;
        }
        if (old ^ new) & PHASE != 0 {
            self.futex(READER_BIT).wake(ALL);
        }
        if wakes_one {
            self.futex(WRITER_BIT | (READER_BIT * u32::from(self.prefers_readers()))).wake(1);
        }
        true
    }

    fn read(&self) {
        let (waking, hungry) = if self.prefers_readers() { (WAKING, HUNGRY) } else { (0, 0) };
        let (mut phase, mut wake) = (None, Wake::Changed);
        loop {
            let state = self.0.load(Acquire);
            let waits = u64::from(phase.is_some());
            if phase.is_some_and(|phase| phase != state & PHASE) {
                return;
            } else if !self.blocks_readers(state) {
                let new = state - waits * WAITING_READER + READER;
                let new = if self.prefers_readers() { admit_readers(new) } else { new };
                if self.publish(state, new & !(waits * waking)) {
                    return;
                }
            } else if phase.is_none() {
                phase = self.replace(state, state + WAITING_READER).then_some(state & PHASE);
            } else {
                let new = (state | (hungry * u64::from(wake == Wake::Woken))) & !waking;
                if new == state || self.replace(state, new) {
                    wake = self.futex(READER_BIT).wait(new as u32, None);
                }
            }
        }
    }

    fn write(&self) {
        let mut waits = 0;
        loop {
            let state = self.0.load(Acquire);
            let asleep = state & !(WAKING | STALLED);
            if is_open(state) {
                let new = (state - waits * WAITING_WRITER) & !((waits * WAKING) | STALLED);
                if self.replace(state, new | WRITER) {
                    return;
                }
            } else if waits == 0 {
                waits = self.replace(state, (state + WAITING_WRITER) | WAKING).into();
            } else if self.replace(state, asleep) {
                self.futex(WRITER_BIT).wait(asleep as u32, None);
            }
        }
    }

    fn unlock(&self) {
        let released = |state: u64| {
            let admits = state & WAITING_WRITERS == 0
                || self.1 == Kind::PhaseFair
                || self.prefers_readers() && state & HUNGRY != 0;
            match (state & WRITER, state & !(WRITER | HUNGRY)) {
                (0, _) => state - READER,
                (_, ended) if admits => admit_readers(ended),
                (_, ended) => ended,
            }
        };
        let mut state = self.0.load(Acquire);
        while !self.publish(state, released(state)) {
            state = self.0.load(Acquire);
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Role {
    Read,
    Write,
    TimedRead,
    TimedWrite,
    PeerRead,
    PeerWrite,
}

struct Shared(RwLock, Kind, Counter);

impl Shared {
    /// Runs `inside` with the hold, unless the role times out.
    fn play(&self, role: Role, inside: impl FnOnce()) {
        let Self(lock, kind, data) = self;
        // SAFETY: the lock begins with its word.
        let peer = Peer(unsafe { &*std::ptr::from_ref(lock).cast() }, *kind);
        match role {
            Read => lock.read(None).unwrap(),
            Write => lock.write(None).unwrap(),
            TimedRead if lock.read(Some(deadline())).is_ok() => {}
            TimedWrite if lock.write(Some(deadline())).is_ok() => {}
            TimedRead | TimedWrite => return,
            PeerRead => peer.read(),
            PeerWrite => peer.write(),
        }
        if matches!(role, Write | TimedWrite | PeerWrite) {
            data.add()
        } else {
            _ = data.get()
        }
        inside();
        if matches!(role, PeerRead | PeerWrite) { peer.unlock() } else { lock.unlock().unwrap() }
    }
}

/// Two waiters arrive while `holder` has the lock. Afterwards it must be free for a peer alone.
fn queue_up(preemptions: usize, holder: Role, waiters: [Role; 2]) {
    for kind in [Kind::PreferReaders, Kind::PreferWriters, Kind::PhaseFair] {
        check_fresh(preemptions, Timing::default(), move || {
            let shared =
                Rc::new(Shared(RwLock::new(kind, Scope::Shared), kind, Counter::default()));
            let start = |role| {
                let shared = shared.clone();
                spawn(move || shared.play(role, || ()))
            };
            let mut threads = Vec::new();
            shared.play(holder, || threads.extend(waiters.map(start)));
            threads.into_iter().for_each(|thread| thread.join());
            shared.play(PeerRead, || ());
            shared.play(PeerWrite, || ());
        });
    }
}

#[test]
fn waiters_of_both_releases_follow_any_holder() {
    for holder in [Read, Write, PeerRead, PeerWrite] {
        for ours in [Read, Write] {
            for theirs in [PeerRead, PeerWrite] {
                queue_up(2, holder, [ours, theirs]);
            }
        }
    }
    queue_up(2, PeerWrite, [Read, Write]);
    queue_up(2, Write, [PeerRead, PeerWrite]);
}

#[test]
fn a_waiter_that_gives_up_strands_no_peer() {
    for ours in [TimedRead, TimedWrite] {
        queue_up(2, PeerWrite, [ours, PeerRead]);
        queue_up(2, PeerWrite, [ours, PeerWrite]);
    }
    queue_up(2, PeerRead, [TimedWrite, PeerRead]);
}
