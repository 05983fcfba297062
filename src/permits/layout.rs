//! The permits file, as `docs/file-formats.md` describes it.

use core::mem::offset_of;

use super::pool::Control;
use super::{Error, MAX_PERMITS};
use crate::arch::AtomicU64;
use crate::sys::shm::{File, Mapping};

const MAGIC: [u8; 8] = *b"PKPERMIT";
pub(super) const VERSION: u32 = 1;

/// The start of the file. One word for each permit follows.
#[repr(C)]
pub(super) struct Header {
    magic: [u8; 8],
    version: u32,
    count: u32,
    reserved: [u8; 48],
    /// How many holders there have been.
    pub serial: AtomicU64,
    pub control: Control,
    more_reserved: [u8; 48],
}

const _: () = assert!(offset_of!(Header, serial) == 64 && size_of::<Header>() == 128);

/// The part of the header that says what the file is.
const LABEL_SIZE: usize = offset_of!(Header, reserved);

fn file_size(count: u32) -> usize {
    size_of::<Header>() + count as usize * size_of::<AtomicU64>()
}

/// Writes a new file, with all of `count` permits free.
pub(super) fn fill(file: &File, count: u32) -> Result<(), Error> {
    let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes(), &count.to_le_bytes()].concat();
    bytes.resize(file_size(count), 0);
    file.write_at(&bytes, 0).map_err(Error::os)
}

/// The number of permits in a file of `size` bytes that begins with `start`.
fn parse(start: &[u8], size: u64) -> Result<u32, Error> {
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
    match field(offset_of!(Header, version))? {
        0 => return Err(Error::BadFile("its version is 0")),
        VERSION => {}
        newer => return Err(Error::NewerVersion(newer)),
    }
    match field(offset_of!(Header, count))? {
        count if !(1..=MAX_PERMITS).contains(&count) => {
            Err(Error::BadFile("its number of permits is out of range"))
        }
        count if size < file_size(count) as u64 => Err(Error::BadFile("it is cut short")),
        count if size > file_size(count) as u64 => Err(Error::BadFile("it is too long")),
        count => Ok(count),
    }
}

/// A checked, mapped file. The count is a private copy: no later write to the file can move a
/// bound.
#[derive(Debug)]
pub(super) struct Mapped {
    mapping: Mapping,
    count: u32,
}

impl Mapped {
    pub fn new(file: &File) -> Result<Self, Error> {
        let mut label = [0; LABEL_SIZE];
        let start = file.read_start(&mut label).map_err(Error::os)?;
        let count = parse(start, file.size().map_err(Error::os)?)?;
        Ok(Self { mapping: file.map(file_size(count)).map_err(Error::os)?, count })
    }

    pub fn count(&self) -> u32 {
        self.count
    }

    #[inline]
    pub fn header(&self) -> &Header {
        // SAFETY: the mapping starts with a header, any bytes are one, and only its atomics change.
        unsafe { &*(self.mapping.address() as *const Header) }
    }

    #[inline]
    pub fn words(&self) -> &[AtomicU64] {
        let first = (self.mapping.address() + size_of::<Header>()) as *const AtomicU64;
        // SAFETY: the mapping has `count` aligned words after the header.
        unsafe { core::slice::from_raw_parts(first, self.count as usize) }
    }
}
