//! POSIX's mutex types on the process-private [`Mutex`], in the 40 bytes of glibc's smallest.
//!
//! | Type | Relocked by its holder | Unlocked by another thread |
//! |---|---|---|
//! | normal, adaptive | deadlocks | works, as with glibc |
//! | recursive | counts, up to 2^32 | `EPERM` |
//! | error-checking | `EDEADLK` | `EPERM` |
//!
//! The first five words have glibc's meanings, since programs and debuggers read them. `owner` also
//! serves `profile --pid`. The holder counts among the `users` only if it is `SHOWN`, as under the preload.
//!
//! The kind word is defined here for every format of mutex: this one, `kernel_mutex` and glibc's.

use super::condvar::WaitMutex;
use super::fork_generation::ForkGeneration;
use super::mutex::Mutex;
use crate::arch::AtomicU32;
use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::sys::clock::Deadline;
use crate::sys::hash::digest;
use crate::sys::{Errno, cached_id, thread};

/// The types, with glibc's values. They are the low bits of the kind word at offset 16.
pub const NORMAL: u32 = 0;
pub const RECURSIVE: u32 = 1;
pub const ERRORCHECK: u32 = 2;
pub const ADAPTIVE: u32 = 3;
pub const TYPE_BITS: u32 = 3;
/// glibc's flags in the kind word. With any of them, the bytes are not a `PosixMutex`.
pub const ROBUST: u32 = 16;
pub const INHERIT: u32 = 32;
pub const PROTECT: u32 = 64;
pub const SHARED: u32 = 128;
pub const SPECIAL: u32 = ROBUST | INHERIT | PROTECT | SHARED;
/// Where every mutex keeps its kind word.
pub const KIND_OFFSET: usize = 16;

/// Where glibc's mutexes count their users.
pub const USERS_OFFSET: usize = 12;

/// What follows the lock word. Only the holder writes them.
#[derive(Debug, Default)]
#[repr(C)]
struct Fields {
    /// How often a recursive mutex is held.
    count: AtomicU32,
    /// The holder's thread id, or 0.
    owner: AtomicU32,
    /// The holder if it is shown, and the condvar waits that will take the mutex again.
    users: AtomicU32,
    kind: AtomicU32,
}

#[derive(Debug, Default)]
#[repr(C)]
pub struct PosixMutex<const SHOWN: bool = false> {
    raw: Mutex,
    fields: Fields,
    /// The process in which the mutex last had a condvar wait, or a holder that it checks.
    generation: ForkGeneration,
    /// A hash of the holder's identity, which unlike `owner` is still right in a forked child.
    holder: AtomicU32,
}

#[cfg(not(loom))]
const _: () = {
    use core::mem::offset_of;
    assert!(offset_of!(PosixMutex, fields.users) == USERS_OFFSET);
    assert!(offset_of!(PosixMutex, fields.kind) == KIND_OFFSET);
};

impl<const SHOWN: bool> PosixMutex<SHOWN> {
    #[inline]
    pub fn new(mutex_type: u32) -> Self {
        let mutex = Self::default();
        mutex.fields.kind.store(mutex_type, Relaxed);
        mutex
    }

    #[inline(always)]
    fn mutex_type(&self) -> u32 {
        self.fields.kind.load(Relaxed) & TYPE_BITS
    }

    #[inline(always)]
    fn checks_owner(&self) -> bool {
        matches!(self.mutex_type(), RECURSIVE | ERRORCHECK)
    }

    /// Whether the caller holds a mutex that checks, perhaps since before a `fork` changed its id.
    #[inline(always)]
    fn is_held_by(&self, caller: u32) -> bool {
        match self.fields.owner.load(Relaxed) {
            0 => false,
            owner if owner == caller => true,
            _ => {
                !self.generation.is_current()
                    && self.holder.load(Relaxed) == digest(thread::identity())
            }
        }
    }

    /// As the holder, forgets the condvar waits of a forked child's parent.
    #[inline(always)]
    fn adopt(&self) {
        self.generation.adopt(|| self.fields.users.store(SHOWN.into(), Relaxed));
    }

    #[inline(always)]
    fn add_users(&self, change: i32) {
        let users = &self.fields.users;
        // Release pairs with the acquire in `destroy`, which must then see the lock held.
        users.store(users.load(Relaxed).wrapping_add_signed(change), Release);
    }

    #[inline(always)]
    fn show(&self, owner: u32) {
        self.fields.owner.store(owner, Relaxed);
        if SHOWN {
            self.add_users(1);
        }
    }

    /// Notes the new holder of a mutex that checks.
    #[inline(always)]
    fn move_in(&self, caller: u32, identity: u64) {
        let fields = &self.fields;
        self.show(caller);
        fields.count.store((self.mutex_type() == RECURSIVE).into(), Relaxed);
        self.holder.store(digest(identity), Relaxed);
    }

    /// Releases the last level of a mutex that checks.
    #[inline(always)]
    fn move_out(&self) {
        self.fields.count.store(0, Relaxed);
        self.holder.store(0, Relaxed);
        self.unlock_normal();
    }

    /// Releases one level of a mutex that checks.
    #[inline(always)]
    fn step_out(&self) {
        match self.fields.count.load(Relaxed) {
            0 | 1 => self.move_out(),
            count => self.fields.count.store(count - 1, Relaxed),
        }
    }

    /// Locks a normal mutex. The common case makes no call.
    #[inline(always)]
    pub fn lock_normal(&self) {
        match cached_id::known() {
            Some(caller) if self.raw.grab() => self.show(caller),
            _ => self.lock_normal_slowly(),
        }
    }

    #[cold]
    #[inline(never)]
    fn lock_normal_slowly(&self) {
        // With the id at hand, the caller has tried already.
        if cached_id::known().is_some() || !self.raw.grab() {
            self.raw.lock_slowly(None, 3);
        }
        self.show(cached_id::get());
    }

    /// Tries a normal mutex, without a call. `None` if that takes [`try_lock`](Self::try_lock).
    #[inline(always)]
    pub fn try_lock_normal(&self) -> Option<bool> {
        let caller = cached_id::known()?;
        let is_taken = self.raw.try_lock();
        if is_taken {
            self.show(caller);
        }
        Some(is_taken)
    }

    #[inline(always)]
    pub fn unlock_normal(&self) {
        self.fields.owner.store(0, Relaxed);
        if SHOWN {
            self.add_users(-1);
        }
        self.raw.unlock();
    }

    /// Takes the lock through `acquire`. `relock` is an error-checking mutex's answer to its holder.
    #[inline(always)]
    fn acquire(
        &self,
        relock: Errno,
        acquire: impl FnOnce(&Mutex) -> Result<(), Errno>,
    ) -> Result<(), Errno> {
        let (fields, checks) = (&self.fields, self.checks_owner());
        let (caller, is_recursive) = (cached_id::get(), self.mutex_type() == RECURSIVE);
        if checks && self.is_held_by(caller) {
            let count = fields.count.load(Relaxed).checked_add(1).ok_or(libc::EAGAIN);
            fields.count.store(if is_recursive { count? } else { Err(relock)? }, Relaxed);
            return Ok(());
        }
        acquire(&self.raw)?;
        if checks {
            self.move_in(caller, thread::identity());
            self.adopt();
        } else {
            self.show(caller);
        }
        Ok(())
    }

    /// Gives up one level. `as_holder` runs first, if the caller may do so.
    #[inline(always)]
    fn release(&self, as_holder: impl FnOnce()) -> Result<(), Errno> {
        let fields = &self.fields;
        if !self.checks_owner() {
            as_holder();
            self.unlock_normal();
            return Ok(());
        }
        let caller = cached_id::get();
        if !self.is_held_by(caller) {
            return Err(libc::EPERM);
        }
        as_holder();
        // A `fork` may have changed the holder's id.
        fields.owner.store(caller, Relaxed);
        self.step_out();
        Ok(())
    }

    /// The caller's id, if the mutex checks its holder and the id is at hand.
    #[inline(always)]
    fn checked_caller(&self) -> Option<u32> {
        if self.checks_owner() { cached_id::known() } else { None }
    }

    /// The short path for a mutex that checks: it is free and this process has locked it before, or
    /// it is recursive and the caller's.
    #[inline(always)]
    fn take_at_once(&self, take: impl FnOnce(&Mutex) -> bool) -> bool {
        let (fields, Some(caller)) = (&self.fields, self.checked_caller()) else {
            return false;
        };
        let owner = fields.owner.load(Relaxed);
        if owner != 0 {
            // Only a recursive mutex has a count.
            let count = fields.count.load(Relaxed);
            let nests = owner == caller && count != 0 && count != u32::MAX;
            if nests {
                fields.count.store(count + 1, Relaxed);
            }
            return nests;
        }
        let identity = thread::known_identity();
        let is_taken = identity != 0 && self.generation.is_surely_current() && take(&self.raw);
        if is_taken {
            self.move_in(caller, identity);
        }
        is_taken
    }

    #[inline(always)]
    pub fn lock(&self) -> Result<(), Errno> {
        if self.take_at_once(Mutex::grab) { Ok(()) } else { self.lock_in_any_state() }
    }

    #[inline(never)]
    fn lock_in_any_state(&self) -> Result<(), Errno> {
        self.acquire(libc::EDEADLK, |raw| {
            raw.lock();
            Ok(())
        })
    }

    #[inline(always)]
    pub fn try_lock(&self) -> Result<(), Errno> {
        if self.take_at_once(Mutex::try_lock) { Ok(()) } else { self.try_lock_in_any_state() }
    }

    #[inline(never)]
    fn try_lock_in_any_state(&self) -> Result<(), Errno> {
        self.acquire(libc::EBUSY, |raw| raw.try_lock().then_some(()).ok_or(libc::EBUSY))
    }

    /// A bad deadline is only an error if the caller has to wait.
    #[inline]
    pub fn lock_until(&self, deadline: Result<Deadline, Errno>) -> Result<(), Errno> {
        self.acquire(libc::EDEADLK, |raw| {
            let locked = raw.try_lock() || raw.lock_until(deadline?);
            locked.then_some(()).ok_or(libc::ETIMEDOUT)
        })
    }

    #[inline(always)]
    pub fn unlock(&self) -> Result<(), Errno> {
        if self.checked_caller() != Some(self.fields.owner.load(Relaxed)) {
            return self.unlock_in_any_state();
        }
        self.step_out();
        Ok(())
    }

    #[inline(never)]
    fn unlock_in_any_state(&self) -> Result<(), Errno> {
        self.release(|| ())
    }

    /// True only if [`destroy`](Self::destroy) would succeed. It makes no call.
    #[inline(always)]
    pub fn is_unused(&self) -> bool {
        // Acquire pairs with the release in `add_users`.
        self.fields.users.load(Acquire) == 0 && !self.raw.is_locked()
    }

    /// Fails with `EBUSY` while the mutex is held, or a condvar wait will take it again.
    pub fn destroy(&self) -> Result<(), Errno> {
        // Acquire pairs with the release in `add_users`.
        let is_awaited = self.fields.users.load(Acquire) as i32 > 0 && self.generation.is_current();
        if is_awaited || self.raw.is_locked() { Err(libc::EBUSY) } else { Ok(()) }
    }
}

/// As with glibc, a wait gives up one level of a recursive mutex.
impl<const SHOWN: bool> WaitMutex for PosixMutex<SHOWN> {
    fn unlock(&self) -> Result<(), Errno> {
        self.release(|| {
            self.adopt();
            self.add_users(1);
        })
    }

    fn relock(&self) -> Result<(), Errno> {
        match self.checks_owner() {
            true => self.lock()?,
            false => self.lock_normal(),
        }
        self.add_users(-1);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nesting_stops_at_the_limit_without_wrapping() {
        let mutex = PosixMutex::<true>::new(RECURSIVE);
        assert_eq!([mutex.lock(), mutex.try_lock(), mutex.unlock()], [Ok(()); 3]);
        assert_eq!(mutex.fields.count.swap(u32::MAX - 1, Relaxed), 1);
        assert_eq!(mutex.lock(), Ok(()));
        assert_eq!([mutex.lock(), mutex.try_lock()], [Err(libc::EAGAIN); 2]);
        assert_eq!(mutex.fields.count.load(Relaxed), u32::MAX);
    }
}
