//! How a holder shows that it is alive.
//!
//! A holder is alive while the byte of the file at the offset equal to its number is locked. The
//! lock belongs to a file description that only an anchor (a mapping that children do not inherit)
//! keeps open. So the kernel drops it exactly when the process's memory goes, at death or `exec`.
//!
//! Process ids serve only where a lock cannot, and only inside their own PID namespace:
//!
//! | Case | The holder is alive while |
//! |---|---|
//! | Its locks have gone, but it has named a deputy | The deputy runs |
//! | It is lockless: a child that may not open the file | Its process runs |
//! | The same, seen from another namespace | Any handle that was opened in its namespace is left |
//! | The one who asks has no descriptor, and may not open one | Its process or its deputy runs |
//!
//! Each of these can take the dead for living, and none the living for dead.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use super::descriptor::Descriptor;
use super::forks::{JOINING, folder};
use super::holder::LAST_SERIAL;
use super::host::{Holder, Host, Standing};
use super::layout::{FIRST_SLOTS, Mapped};
use super::marks::{self, Mark, Marks};
use super::pool::Pool;
use crate::sys::Errno;
use crate::sys::process::generation;
use crate::sys::shm::pid::{self, Namespace, StampedPid};
use crate::sys::shm::{self, File, LockOwner, Mapping, Path};

const MIXED: u32 = u32::MAX;

/// Who opens a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum User {
    Program,
    /// It has no child that takes permits, and it keeps to the name even after an unlink.
    Command,
}

/// One of a handle's open files, and the holder that it is there in this process.
#[derive(Debug)]
pub(super) struct Presence {
    pub mapped: Mapped,
    pub descriptor: Descriptor,
    /// The file's owner, group and mode when it was opened.
    pub status: libc::stat,
    pub user: User,
    /// `None` where the file was mounted into the folder, and so cannot be deleted.
    marks: Option<Marks>,
    first_to_try: AtomicUsize,
    /// The namespace whose byte the mapping keeps locked, for the sake of lockless children.
    home: Option<Namespace>,
    /// Counts the holders that were found alive by other means than their own lock.
    indirect_verdicts: AtomicU32,
    /// The process that the next two fields are good for.
    generation: AtomicU32,
    holder: AtomicU64,
    anchor: AtomicUsize,
}

impl Presence {
    /// `mapped` must have been made from `file`.
    pub fn new(file: File, mapped: Mapped, path: Path, user: User) -> Result<Self, Errno> {
        let (folder, status) = (folder()?, file.status()?);
        let marks = (folder.device() == status.st_dev).then(|| Marks::new(folder, &path));
        if let Err(error @ (libc::EMFILE | libc::ENFILE)) = folder.open() {
            return Err(error);
        }
        let descriptor = Descriptor::new(&file, path)?;
        let home = (user == User::Program).then(pid::namespace).flatten();
        if let Some(home) = home {
            file.lock_byte(home.get().into())?;
        }
        let (first_to_try, indirect_verdicts, generation, holder, anchor) = Default::default();
        Ok(Self {
            mapped,
            descriptor,
            status,
            user,
            marks,
            first_to_try,
            home,
            indirect_verdicts,
            generation,
            holder,
            anchor,
        })
    }

    pub fn pool(&self) -> Pool<'_, Self> {
        let header = self.mapped.header();
        Pool {
            size: &header.size,
            control: &header.control,
            words: self.mapped.words(),
            slots: self.mapped.slots(),
            first_to_try: &self.first_to_try,
            host: self,
        }
    }

    pub fn count(&self) -> u32 {
        self.mapped.count()
    }

    pub fn is_detached(&self) -> bool {
        self.mapped.header().is_detached.load(Relaxed) != 0
    }

    /// The marks that count: of one permit, or of all.
    pub fn find_marks(&self, permit: Option<u32>) -> Vec<Mark> {
        self.marks.map_or_else(Vec::new, |marks| marks.find(permit))
    }

    /// Marks permits in a way that lasts through `exec`. The process must not use the folder again.
    pub fn mark_for_good(&self, permits: impl Iterator<Item = u32>) -> Result<(), Errno> {
        let Some(marks) = self.marks else { return Ok(()) };
        let folder = core::mem::ManuallyDrop::into_inner(marks.folder.open()?).into_lasting()?;
        let origin = marks.origin(self.status.st_ino);
        permits
            .into_iter()
            .try_for_each(|it| folder.lock_for_process(Marks::range(origin, it, self.count())))
    }

    /// This process's holder, unless it is a forked child that has not joined yet.
    #[inline]
    pub fn holder(&self) -> Option<Holder> {
        // Acquire pairs with the release in `join`.
        (self.generation.load(Acquire) == generation()).then(|| Holder(self.holder.load(Relaxed)))
    }

    /// Becomes a holder in this process, unless another thread has just seen to that.
    pub fn join(&self) -> Result<Holder, Errno> {
        self.holder().map_or_else(|| self.join_now(), Ok)
    }

    #[cold]
    fn join_now(&self) -> Result<Holder, Errno> {
        JOINING.with(|| {
            if let Some(holder) = self.holder() {
                return Ok(holder);
            }
            let namespace = pid::namespace();
            self.note_namespace(namespace);
            let holder = self.unused_number(namespace);
            let (holder, anchor) = match self.descriptor.reopen() {
                Ok(description) => (holder, self.anchor(description, holder)?.leak()),
                Err(libc::EMFILE) => return Err(libc::EMFILE),
                Err(_) if namespace.is_some() && namespace == self.home => (holder.lockless(), 0),
                Err(error) => return Err(error),
            };
            self.anchor.store(anchor, Relaxed);
            self.holder.store(holder.0, Relaxed);
            // Release pairs with the acquire in `holder`.
            self.generation.store(generation(), Release);
            Ok(holder)
        })
    }

    fn note_namespace(&self, namespace: Option<Namespace>) {
        let own = namespace.map_or(MIXED, Namespace::get);
        let merged = |known| (known != own).then_some(if known == 0 { own } else { MIXED });
        let _ = self.mapped.header().namespace.fetch_update(Relaxed, Relaxed, merged);
    }

    /// Whether everyone who has used the file so far would recognize a deputy.
    pub fn has_one_namespace(&self) -> bool {
        self.mapped.header().namespace.load(Relaxed) != MIXED
    }

    fn unused_number(&self, namespace: Option<Namespace>) -> Holder {
        let is_used = |holder: Holder| {
            let numbers = [holder.0, holder.lockless().0];
            self.mapped.words().iter().any(|word| numbers.contains(&word.load(Relaxed)))
                || self.descriptor.is_byte_locked(holder.0) == Ok(true)
        };
        loop {
            let before = self.mapped.header().serial.fetch_add(1, Relaxed);
            let holder = Holder::new(before, namespace);
            if before < LAST_SERIAL || !is_used(holder) {
                return holder;
            }
        }
    }

    fn anchor(&self, description: File, holder: Holder) -> Result<Mapping, Errno> {
        description.lock_byte(holder.0 as i64)?;
        let anchor = description.into_anchor()?;
        // An emulated kernel might not let a mapping keep a lock.
        if self.descriptor.is_byte_locked(holder.0)? { Ok(anchor) } else { Err(libc::ENOLCK) }
    }

    fn namespace(&self) -> Option<Namespace> {
        self.holder().map_or_else(pid::namespace, Holder::namespace)
    }

    /// Whether the holder's process id means the same here.
    pub fn is_local(&self, holder: Holder) -> bool {
        holder.namespace().is_some_and(|theirs| Some(theirs) == self.namespace())
    }

    /// The deputy that a permit's holder has named. It is `Some(None)` until that has started.
    pub fn deputy(&self, holder: Holder, permit: u32) -> Option<Option<StampedPid>> {
        let note = self.mapped.notes().get(permit as usize)?;
        // Acquire pairs with the release in `Deputy::new`.
        (note.deputy_of.load(Acquire) == holder.0)
            .then(|| StampedPid::from_word(note.deputy.load(Relaxed)))
    }

    pub fn indirect_verdicts(&self) -> u32 {
        self.indirect_verdicts.load(Relaxed)
    }
}

impl Host for Presence {
    fn is_alive(&self, holder: Holder, permit: Option<u32>) -> Result<bool, Errno> {
        let runs = || pid::is_running(holder.process_id());
        let deputy = || permit.and_then(|permit| self.deputy(holder, permit));
        let is_alive = if holder == Holder::INHERITED {
            let is_blind = self.marks.is_some_and(|marks| marks.folder.open().is_err());
            permit.is_some() && (is_blind || !self.find_marks(permit).is_empty())
        } else if !holder.is_lockless() {
            match self.descriptor.byte_lock(holder.0) {
                Ok(Some(LockOwner::Description)) => return Ok(true),
                // A deputy's. No close announces its end while the deputy's children live.
                Ok(Some(LockOwner::Process)) => true,
                Ok(None) => deputy()
                    .flatten()
                    .is_some_and(|deputy| self.is_local(holder) && deputy.is_running()),
                Err(error) if self.namespace().is_none() => return Err(error),
                Err(_) if !self.is_local(holder) => true,
                Err(_) => {
                    runs()
                        || deputy().is_some_and(|deputy| deputy.is_none_or(StampedPid::is_running))
                }
            }
        } else if self.is_local(holder) {
            runs()
        } else {
            let is_locked = |home: Namespace| self.descriptor.is_byte_locked(home.get().into());
            holder.namespace().is_some_and(|home| is_locked(home) != Ok(false))
        };
        self.indirect_verdicts.fetch_add(is_alive.into(), Relaxed);
        Ok(is_alive)
    }

    fn sees_all(&self) -> bool {
        !self.descriptor.is_lost()
    }

    fn reserve(&self, slot: usize) -> bool {
        // A slot may end on the next page.
        slot < FIRST_SLOTS || shm::populate(&self.mapped.slots()[slot].since)
    }

    fn check(&self) -> Result<(), Errno> {
        if self.mapped.is_whole() { Ok(()) } else { Err(libc::EBADMSG) }
    }

    fn mark(&self, permit: u32) {
        if let Some(marks) = self.marks {
            let range = Marks::range(marks.origin(self.status.st_ino), permit, self.count());
            // Out of the folder's reach, the file alone counts the holder.
            let _ = marks.folder.open().and_then(|folder| folder.lock_for_process(range));
        }
    }

    fn unmark(&self, permit: u32) {
        if let Some(marks) = self.marks {
            let origin = marks.origin(self.status.st_ino);
            let range = Marks::range(origin, permit, super::MAX_PERMITS);
            let _ = marks.folder.open().and_then(|folder| folder.unlock_for_process(range));
            if self.is_detached() {
                marks::tidy(marks.folder, origin);
            }
        }
    }

    fn marked(&self) -> Vec<u32> {
        self.find_marks(None).iter().map(|mark| mark.permit).collect()
    }

    fn standing(&self) -> Standing {
        match self.marks.and_then(|marks| marks.folder.look_up(&self.descriptor.path)) {
            Some(Ok(identity)) if identity == self.descriptor.identity => Standing::Named,
            Some(Ok(_) | Err(libc::ENOENT)) if self.user == User::Program && self.is_detached() => {
                Standing::Detached
            }
            Some(Ok(_) | Err(libc::ENOENT)) => Standing::Lost,
            _ => Standing::Named,
        }
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        let anchor = self.anchor.load(Relaxed);
        if self.holder().is_some() && anchor != 0 {
            // SAFETY: this process made the anchor, and nothing else knows of it.
            drop(unsafe { Mapping::reclaim(anchor, 1) });
        }
    }
}
