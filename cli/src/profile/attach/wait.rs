//! What a thread that sleeps on a futex is waiting for, and who holds it.
//!
//! The functions on its stack say so where they have names. In a stripped program, and where glibc
//! ends a function with a jump into an unnamed one, the call and the memory at the futex must.

use std::rc::Rc;

use parkline_trace::Kind;

use super::places::Place;
use super::target::{Call, Target};

const SYS_FUTEX_WAITV: i64 = 449;
const SYS_FUTEX_WAIT: i64 = 455;
const FUTEX_LOCK_PI2: i32 = 13;
const TID_MASK: u32 = 0x3fff_ffff;
const HAS_WAITERS: u32 = 0x8000_0000;
/// The bits that glibc uses in a mutex's `__kind`.
const KIND_BITS: u32 = 0x3f3;
const ROBUST: u32 = 0x10;
/// A lock's own functions are among this many innermost calls.
const LOCK_DEPTH: usize = 8;

/// A call that sleeps on a futex.
#[derive(Clone, Copy)]
pub struct Sleep {
    address: u64,
    expected: u32,
    pub is_private: bool,
    inherits_priority: bool,
    has_deadline: bool,
}

#[derive(Clone, Copy)]
pub struct Awaited {
    pub kind: Kind,
    pub address: u64,
    /// Whether it is certainly a lock, and no signal.
    pub is_lock: bool,
    pub has_deadline: bool,
    /// How many of the innermost calls are inside the lock.
    pub own_calls: usize,
    is_in_libc: bool,
    /// A Rust mutex is one word, and what follows it is the program's data.
    is_one_word: bool,
}

impl Sleep {
    pub fn of(target: &Target, tid: u32, call: &Call) -> Option<Self> {
        let [address, second, third, fourth, fifth, _] = call.arguments;
        let plain = Self {
            address,
            expected: 0,
            is_private: true,
            inherits_priority: false,
            has_deadline: false,
        };
        match call.number {
            libc::SYS_futex => {}
            // A timed wait comes back as this after a stop, with its arguments still in place.
            libc::SYS_restart_syscall if target.sleeps_in_futex(tid) => {}
            SYS_FUTEX_WAIT => return Some(Self { has_deadline: fifth != 0, ..plain }),
            // The first futex stands for them all.
            SYS_FUTEX_WAITV => {
                let address = u64::from_ne_bytes(target.read(address.wrapping_add(8))?);
                return Some(Self { address, has_deadline: fourth != 0, ..plain });
            }
            _ => return None,
        }
        let inherits_priority = match second as i32 & 0x7f {
            libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET | libc::FUTEX_WAIT_REQUEUE_PI => false,
            libc::FUTEX_LOCK_PI | FUTEX_LOCK_PI2 => true,
            _ => return None,
        };
        let is_private = second as i32 & libc::FUTEX_PRIVATE_FLAG != 0;
        Some(Self {
            address,
            expected: third as u32,
            is_private,
            inherits_priority,
            has_deadline: fourth != 0,
        })
    }

    /// `is_thread` knows the ids that the process has for its threads.
    pub fn awaited(
        &self,
        target: &Target,
        calls: &[Rc<Place>],
        is_thread: impl Fn(u32) -> bool,
    ) -> Awaited {
        let calls = &calls[..calls.len().min(LOCK_DEPTH)];
        let named = calls.iter().find_map(|call| call.waits_for);
        // A static program has libc in its own file.
        let is_in_libc =
            calls.first().is_some_and(|it| it.is_in_libc || named.is_some() && !it.is_parklines);
        let word = |offset| target.word(self.address.wrapping_add(offset));
        let is_join = || {
            let is_on_id = || is_thread(self.expected) && word(0) == Some(self.expected);
            let is_on_state =
                || is_in_libc && thread_around(target, self.address).is_some_and(&is_thread);
            !self.is_private && (is_on_id() || is_on_state())
        };
        let is_semaphore = || {
            let sharing = if self.is_private { 0 } else { 128 };
            is_in_libc && self.expected == 0 && word(4) > Some(0) && word(8) == Some(sharing)
        };
        let is_parklines = calls.first().is_some_and(|it| it.is_parklines);
        let is_parklines_mutex =
            || is_parklines && Mutex::read(target, self.address).is_some_and(|it| it.is_held());
        let kind = match named {
            Some(kind) => kind,
            None if self.inherits_priority || self.is_on_mutex(target) => Kind::Mutex,
            None if is_parklines_mutex() => Kind::Mutex,
            None if is_join() => Kind::Thread,
            None if is_semaphore() => Kind::Semaphore,
            None => Kind::Futex,
        };
        // These have two futexes side by side, and a rwlock's come after its first 8 bytes.
        let address = match kind {
            Kind::RwLock if is_in_libc => (self.address & !7).wrapping_sub(8),
            Kind::Condvar | Kind::RwLock => self.address & !7,
            _ => self.address,
        };
        let own_calls = match calls.iter().rposition(|it| it.waits_for.is_some() || it.is_parklines)
        {
            Some(outermost) => outermost + 1,
            // `pthread_mutex_lock` and `__lll_lock_wait`, in a static program that is stripped.
            None if kind == Kind::Mutex && self.expected == 2 && !self.has_deadline => 2,
            None => 0,
        };
        // The locks of `malloc` and of stdio.
        let is_libcs_own = calls.first().is_some_and(|it| it.is_low_level_lock);
        let is_lock = matches!(kind, Kind::Mutex | Kind::RwLock) || is_libcs_own;
        // parkline's locks have timeouts of their own, for naps and for rechecks between processes.
        let has_deadline = match is_parklines && is_lock {
            true => calls.iter().take(own_calls).any(|it| it.is_timed),
            false => self.has_deadline,
        };
        let is_one_word = is_parklines && !calls.iter().any(|it| it.is_posix);
        Awaited { kind, address, is_lock, has_deadline, own_calls, is_in_libc, is_one_word }
    }

    /// Whether the futex starts what looks like a held `pthread_mutex_t`.
    fn is_on_mutex(&self, target: &Target) -> bool {
        self.address.is_multiple_of(8)
            && Mutex::read(target, self.address).is_some_and(|mutex| {
                let is_robust = mutex.kind & ROBUST != 0 && self.expected & HAS_WAITERS != 0;
                (self.expected == 2 || is_robust) && mutex.is_held() && mutex.users > 0
            })
    }
}

/// From glibc 2.43, a join sleeps on a word further into the thread's control block than its id. The id
/// is found by the head of the robust list, which follows it and has a known second word.
fn thread_around(target: &Target, address: u64) -> Option<u32> {
    const REACH: usize = 1024;
    const FUTEX_OFFSET: i64 = -32;
    let words = target.read::<REACH>((address & !7).checked_sub(REACH as u64)?)?;
    let words: Vec<_> = words.as_chunks().0.iter().map(|it| i64::from_ne_bytes(*it)).collect();
    let is_head = |it: &&[i64]| it[3] == FUTEX_OFFSET && it[1] != 0 && it[2] != 0;
    words.windows(4).rfind(is_head).map(|it| it[0] as u32)
}

/// The first fields of a `pthread_mutex_t`, which parkline's preload keeps as glibc does.
struct Mutex {
    lock: u32,
    owner: u32,
    users: u32,
    kind: u32,
}

impl Mutex {
    fn read(target: &Target, address: u64) -> Option<Self> {
        let bytes = target.read::<20>(address)?;
        let [lock, _count, owner, users, kind] =
            std::array::from_fn(|at| u32::from_ne_bytes(bytes.as_chunks().0[at]));
        Some(Self { lock, owner, users, kind })
    }

    fn is_held(&self) -> bool {
        self.lock != 0 && self.owner != 0 && self.is_valid()
    }

    fn is_valid(&self) -> bool {
        // The kernel gives out no higher id, and has no more threads.
        self.owner.max(self.users) <= 1 << 22 && self.kind & !KIND_BITS == 0
    }
}

impl Awaited {
    /// The thread that the object names as its holder, by its id in the process's pid namespace.
    pub fn holder(&self, target: &Target, sleep: &Sleep) -> Option<u32> {
        let holder = match self.kind {
            _ if sleep.inherits_priority => target.word(self.address)? & TID_MASK,
            Kind::Thread => {
                thread_around(target, self.address).or_else(|| target.word(self.address))?
            }
            Kind::Mutex if !self.is_one_word => {
                Mutex::read(target, self.address).filter(Mutex::is_held)?.owner
            }
            // `__cur_writer`. Readers leave no name.
            Kind::RwLock if self.is_in_libc => target.word(self.address.wrapping_add(24))?,
            _ => return None,
        };
        (holder != 0).then_some(holder)
    }
}
