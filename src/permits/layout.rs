//! The permits file, as `docs/file-formats.md` describes it.
//!
//! Version 2 is version 1 with more after it. A file of version 1 is used as it is, as one that has
//! no notes and no room for a queue, so that processes of either release can share it.

use core::mem::offset_of;
use core::sync::atomic as local;

use super::error::checked_count;
use super::pool::{ABANDONED, Control, Size};
use super::queue::Slot;
use super::{Error, MAX_PERMITS, VERSION};
use crate::arch::{AtomicU32, AtomicU64};
use crate::sys::shm::{File, Mapping};

const MAGIC: [u8; 8] = *b"PKPERMIT";
const ROOM: usize = MAX_PERMITS as usize;
const SLOTS: usize = 32_768;

/// The start of the file. One word for each permit follows.
#[repr(C)]
pub(super) struct Header {
    magic: [u8; 8],
    version: u32,
    size: AtomicU32,
    reserved: [u8; 48],
    /// How many holders there have been.
    pub serial: AtomicU64,
    pub control: Control,
    /// Always 0. The kernel wakes one of its sleepers when a waiter dies.
    pub deaths: AtomicU32,
    /// The PID namespace of every holder so far: 0 before the first, and all ones if they differ.
    pub namespace: local::AtomicU32,
    more_reserved: [u8; 32],
}

/// What a permit's holder has written about itself.
#[derive(Debug)]
#[repr(C)]
pub(super) struct Note {
    /// When the permit was taken, in nanoseconds of the real-time clock.
    pub since: local::AtomicU64,
    /// The last holder that had a deputy. The next field is good only for that one.
    pub deputy_of: local::AtomicU64,
    /// The deputy, as a `Peer`, or 0 before it has started.
    pub deputy: local::AtomicU64,
}

const WORDS_AT: usize = size_of::<Header>();
const NOTES_AT: usize = WORDS_AT + ROOM * size_of::<AtomicU64>();
const SLOTS_AT: usize = NOTES_AT + ROOM * size_of::<Note>();
/// The length of a file of version 2. Most of it is a hole until the queue needs it.
pub const FILE_SIZE: usize = SLOTS_AT + SLOTS * size_of::<Slot>();
/// How many slots have memory from the start.
pub(super) const FIRST_SLOTS: usize = 160;

const _: () = assert!(offset_of!(Header, serial) == 64 && offset_of!(Header, deaths) == 88);
const _: () = assert!(WORDS_AT == 128 && NOTES_AT == 8320 && SLOTS_AT == 32_896);
const _: () = assert!(FILE_SIZE == 819_328);

fn label(count: u32) -> Vec<u8> {
    let size = Size { count: count as usize, widest: count as usize };
    [&MAGIC[..], &VERSION.to_le_bytes(), &size.encode().to_le_bytes()].concat()
}

/// Writes a new file, with all of `count` permits free.
pub(super) fn fill(file: &File, count: u32) -> Result<(), Error> {
    file.write_at(&label(count), 0).and_then(|()| file.set_size(FILE_SIZE)).map_err(Error::os)
}

/// The start of a file of version 2, with `count` permits, that takes over from one of version 1
/// that nobody has open. Zeroes follow, as far as [`FILE_SIZE`].
pub fn upgrade(old: &[u8], count: u32) -> Result<Vec<u8>, Error> {
    if parse(old, old.len() as u64)?.0 != 1 {
        return Err(Error::BadFile("it is not of version 1"));
    }
    let mut new = label(checked_count(count)?);
    new.resize(WORDS_AT, 0);
    for word in old[WORDS_AT..].as_chunks().0 {
        new.extend(u64::from_le_bytes(*word).min(ABANDONED).to_le_bytes());
    }
    Ok(new)
}

/// The version and the number of permits of a file of `length` bytes that begins with `start`.
fn parse(start: &[u8], length: u64) -> Result<(u32, u32), Error> {
    let field = |offset: usize| match start.get(offset..).and_then(<[u8]>::first_chunk) {
        Some(bytes) => Ok(u32::from_le_bytes(*bytes)),
        None => Err(Error::BadFile("it is cut short")),
    };
    if start.is_empty() {
        return Err(Error::BadFile("it is empty"));
    }
    if start.iter().zip(&MAGIC).any(|(found, wanted)| found != wanted) {
        return Err(Error::BadFile("its magic number is wrong"));
    }
    let version = field(offset_of!(Header, version))?;
    let size = field(offset_of!(Header, size));
    let (count, wanted) = match version {
        0 => return Err(Error::BadFile("its version is 0")),
        1 => size.map(|count| (count, WORDS_AT as u64 + 8 * u64::from(count)))?,
        VERSION => (u32::from(size? as u16), FILE_SIZE as u64),
        newer => return Err(Error::NewerVersion(newer)),
    };
    match length {
        _ if !(1..=MAX_PERMITS).contains(&count) => {
            Err(Error::BadFile("its number of permits is out of range"))
        }
        length if length < wanted => Err(Error::BadFile("it is cut short")),
        length if length > wanted => Err(Error::BadFile("it is too long")),
        _ => Ok((version, count)),
    }
}

/// A checked, mapped file. The bounds are private copies: no later write to the file can move one.
#[derive(Debug)]
pub(super) struct Mapped {
    mapping: Mapping,
    version: u32,
    words: usize,
    notes: usize,
    slots: usize,
}

impl Mapped {
    pub fn new(file: &File) -> Result<Self, Error> {
        let mut header = [0; size_of::<Header>()];
        let start = file.read_start(&mut header).map_err(Error::os)?;
        let length = file.size().map_err(Error::os)?;
        let (version, count) = parse(start, length)?;
        if version == 1 {
            let mapping = file.map(length as usize).map_err(Error::os)?;
            return Ok(Self { mapping, version, words: count as usize, notes: 0, slots: 0 });
        }
        // A copy of the file may have holes anywhere.
        let extent = &header[offset_of!(Header, control.tail)..];
        let extent = extent.first_chunk().map_or(0, |bytes| u32::from_le_bytes(*bytes) as usize);
        let in_use = SLOTS_AT + extent.clamp(FIRST_SLOTS, SLOTS) * size_of::<Slot>();
        let mapping = file.map_sparse(FILE_SIZE, in_use).map_err(Error::os)?;
        Ok(Self { mapping, version, words: ROOM, notes: ROOM, slots: SLOTS })
    }

    pub fn version(&self) -> u32 {
        self.version
    }

    #[inline]
    pub fn header(&self) -> &Header {
        // SAFETY: the mapping starts with a header, any bytes are one, and only its atomics change.
        unsafe { &*(self.mapping.address() as *const Header) }
    }

    #[inline]
    pub fn size(&self) -> &AtomicU32 {
        &self.header().size
    }

    #[inline]
    pub fn words(&self) -> &[AtomicU64] {
        // SAFETY: `new` has checked the length.
        unsafe { self.table(WORDS_AT, self.words) }
    }

    #[inline]
    pub fn notes(&self) -> &[Note] {
        // SAFETY: as above.
        unsafe { self.table(NOTES_AT, self.notes) }
    }

    #[inline]
    pub fn slots(&self) -> &[Slot] {
        // SAFETY: as above.
        unsafe { self.table(SLOTS_AT, self.slots) }
    }

    /// # Safety
    /// The mapping must hold `length` items at `offset`, and they must consist of atomic integers.
    #[inline]
    unsafe fn table<T>(&self, offset: usize, length: usize) -> &[T] {
        // SAFETY: the caller's promise. Every offset is a multiple of 8.
        unsafe {
            core::slice::from_raw_parts((self.mapping.address() + offset) as *const T, length)
        }
    }
}
