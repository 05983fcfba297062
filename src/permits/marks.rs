//! The marks of [`succession`](super::succession): read locks on the folder, which no deletion ends.
//!
//! | Bits of a mark's offset | Meaning |
//! |---|---|
//! | 33–62 | A hash of the name |
//! | 23–32 | The permit |
//! | 11–22 | The epoch, which tells the name's files apart: the low bits of the inode number |
//!
//! Its length is N. Nobody can end another's lock, so an unlink leaves a tombstone: an empty file
//! which says that one epoch's marks no longer count.

use core::ops::Range;

use crate::sys::Errno;
use crate::sys::hash::spread;
use crate::sys::shm::{self, File, Folder, Path};

const EPOCH_SHIFT: u32 = 11;
const PERMIT_SHIFT: u32 = 23;
const NAME_SHIFT: u32 = 33;
/// The room for one mark. The kernel would join two that touched.
const STRIDE: i64 = 1 << EPOCH_SHIFT;
const PERMIT_BITS: i64 = (1 << NAME_SHIFT) - (1 << PERMIT_SHIFT);
const TOMBSTONE: &str = ".parkline-forgotten.";

/// One that some process has.
#[derive(Clone, Copy, Debug)]
pub(super) struct Mark {
    pub permit: u32,
    pub count: u32,
    pub process: Option<u32>,
    /// Its offset without the permit, which stands for its file.
    pub origin: i64,
}

/// The marks of one name.
#[derive(Clone, Copy, Debug)]
pub(super) struct Marks {
    pub folder: &'static Folder,
    base: i64,
}

impl Marks {
    pub fn new(folder: &'static Folder, path: &Path) -> Self {
        let mix = |hash: u64, byte: &u8| spread(hash.rotate_left(29) ^ u64::from(*byte));
        let hash = path.as_bytes().iter().fold(0, mix) >> (NAME_SHIFT + 1);
        Self { folder, base: (hash << NAME_SHIFT) as i64 }
    }

    pub fn origin(self, inode: u64) -> i64 {
        self.base | ((inode << EPOCH_SHIFT) % (1 << PERMIT_SHIFT)) as i64
    }

    /// The bytes of a mark.
    pub fn range(origin: i64, permit: u32, count: u32) -> Range<i64> {
        let start = origin | i64::from(permit) << PERMIT_SHIFT;
        start..start + i64::from(count.max(1))
    }

    /// The marks that count: of one permit, or of all.
    pub fn find(self, permit: Option<u32>) -> Vec<Mark> {
        let (start, bits) = match permit {
            Some(permit) => (self.base | i64::from(permit) << PERMIT_SHIFT, PERMIT_SHIFT),
            None => (self.base, NAME_SHIFT),
        };
        let mut marks = scan(self.folder, start..start.saturating_add(1 << bits));
        marks.retain(|mark| shm::identity(&tombstone(mark.origin)).is_err());
        marks
    }

    /// Has one file's marks count no more.
    pub fn forget(self, origin: i64) -> Result<(), Errno> {
        // The caller's own can simply go.
        for mark in self.find(None).iter().filter(|mark| mark.origin == origin) {
            let range = Self::range(origin, mark.permit, super::MAX_PERMITS);
            self.folder.open()?.unlock_for_process(range)?;
        }
        shm::touch(&tombstone(origin))?;
        tidy(self.folder, origin);
        Ok(())
    }
}

fn tombstone(origin: i64) -> Path {
    Path::new(TOMBSTONE, origin.to_string().as_bytes()).expect("a number is a name")
}

/// Removes a tombstone whose marks have gone.
pub(super) fn tidy(folder: &Folder, origin: i64) {
    let (path, start) = (tombstone(origin), origin >> NAME_SHIFT << NAME_SHIFT);
    let marks = || scan(folder, start..start.saturating_add(1 << NAME_SHIFT));
    if shm::identity(&path).is_ok() && marks().iter().all(|mark| mark.origin != origin) {
        let _ = shm::remove(&path);
    }
}

fn scan(folder: &Folder, range: Range<i64>) -> Vec<Mark> {
    let Ok(folder) = folder.open() else { return Vec::new() };
    let (mut marks, mut unsearched) = (Vec::new(), vec![range]);
    while let Some(range) = unsearched.pop() {
        let Ok(Some(lock)) = File::any_lock(&folder, range.clone()) else { continue };
        let (start, length) = (lock.range.start, lock.range.end - lock.range.start);
        if start % STRIDE == 0 && length <= i64::from(super::MAX_PERMITS) {
            let (permit, origin) =
                (((start & PERMIT_BITS) >> PERMIT_SHIFT) as u32, start & !PERMIT_BITS);
            marks.push(Mark { permit, count: length as u32, process: lock.process, origin });
        }
        let sides = [range.start..start, lock.range.end..range.end];
        unsearched.extend(sides.into_iter().filter(|side| !side.is_empty()));
    }
    marks
}

/// The processes of the caller's PID namespace that hold permits of any name.
pub fn marked_processes() -> Vec<u32> {
    let marks = super::forks::folder().map(|folder| scan(folder, 0..i64::MAX));
    marks.iter().flatten().filter_map(|mark| mark.process).collect()
}

/// Clears up after holders that ended without a release.
pub fn remove_needless_tombstones() {
    let Ok(folder) = super::forks::folder() else { return };
    folder.each_name(|name| {
        let origin = || name.to_str().ok()?.strip_prefix(TOMBSTONE)?.parse().ok();
        origin().into_iter().for_each(|origin| tidy(folder, origin));
    });
}
