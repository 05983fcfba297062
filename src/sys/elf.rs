//! The dynamic tables of a loaded ELF object, read without the loader's locks and without libc,
//! whose functions may belong to a wrapper that is still starting.

use core::ffi::c_char;
use core::iter::successors;
use core::sync::atomic::AtomicUsize;

use libc::{Elf64_Ehdr, Elf64_Phdr, Elf64_Sym};

const DT_NULL: usize = 0;
const DT_PLTRELSZ: usize = 2;
const DT_HASH: usize = 4;
const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_RELA: usize = 7;
const DT_RELASZ: usize = 8;
const DT_SONAME: usize = 14;
const DT_JMPREL: usize = 23;
const DT_GNU_HASH: usize = 0x6fff_fef5;
const DT_VERSYM: usize = 0x6fff_fff0;
const DT_FLAGS_1: usize = 0x6fff_fffb;
const DT_VERNEED: usize = 0x6fff_fffe;
const SHN_UNDEF: u16 = 0;
const STT_NOTYPE: u8 = 0;
const STT_FUNC: u8 = 2;
/// In a symbol's version: only a caller that asks for this version gets it.
const VERSION_HIDDEN: u16 = 0x8000;

/// A tag and its value.
pub type Dynamic = [usize; 2];

/// The segments of the object whose ELF header is at `address`, if one is.
///
/// # Safety
/// `address` must be 0 or the start of a loaded object, which must stay loaded.
pub unsafe fn segments_at<'a>(address: usize) -> Option<&'a [Elf64_Phdr]> {
    // SAFETY: the caller's promise. The loader has read the same headers.
    unsafe {
        let header = (address as *const Elf64_Ehdr).as_ref()?;
        let first = (address + header.e_phoff as usize) as *const Elf64_Phdr;
        matches!(header.e_ident, [0x7f, b'E', b'L', b'F', ..])
            .then(|| core::slice::from_raw_parts(first, header.e_phnum.into()))
    }
}

/// glibc's loader adds the base to the addresses in a dynamic section, if it can write there.
pub fn glibc_relocates(segments: &[Elf64_Phdr]) -> bool {
    segments.iter().any(|it| it.p_type == libc::PT_DYNAMIC && it.p_flags & libc::PF_W != 0)
}

/// A C string that outlives its use, and its GNU hash.
#[derive(Clone, Copy)]
pub struct Name {
    text: *const u8,
    hash: u32,
}

impl Name {
    /// # Safety
    /// `text` must be a C string for as long as the result is used.
    pub unsafe fn new(text: *const c_char) -> Self {
        let name = Self { text: text.cast(), hash: 0 };
        let step = |hash: u32, byte| hash.wrapping_mul(33).wrapping_add(u32::from(byte));
        Self { hash: name.bytes().fold(5381, step), ..name }
    }

    /// `text` must end in a NUL.
    pub fn fixed(text: &'static str) -> Self {
        assert!(text.ends_with('\0'));
        // SAFETY: it is a C string, and static.
        unsafe { Self::new(text.as_ptr().cast()) }
    }

    fn bytes(self) -> impl Iterator<Item = u8> {
        // SAFETY: it stops at the NUL. A volatile read cannot become a call to `strlen`.
        (0..).map(move |i| unsafe { self.text.add(i).read_volatile() }).take_while(|it| *it != 0)
    }

    pub fn is(self, text: &str) -> bool {
        self.bytes().eq(text.bytes())
    }

    pub fn starts_with(self, prefix: &str) -> bool {
        self.bytes().take(prefix.len()).eq(prefix.bytes())
    }

    fn sysv_hash(self) -> u32 {
        self.bytes().fold(0, |hash: u32, byte| {
            let hash = (hash << 4).wrapping_add(byte.into());
            (hash ^ (hash >> 24 & 0xf0)) & 0x0fff_ffff
        })
    }
}

/// An object that stays loaded while this is used. A table that it lacks is null.
#[derive(Clone, Copy)]
pub struct Object {
    base: usize,
    dynamic: *const Dynamic,
    /// What the addresses in that section still lack: the base, or 0.
    bias: usize,
    strings: *const c_char,
    symbols: *const Elf64_Sym,
    versions: *const u16,
    gnu_hash: *const u32,
    sysv_hash: *const u32,
}

impl Object {
    /// # Safety
    /// `dynamic` must be the dynamic section of the object at `base`, which must stay loaded.
    pub unsafe fn new(base: usize, dynamic: *const Dynamic, is_relocated: bool) -> Self {
        let bias = if is_relocated { 0 } else { base };
        // SAFETY: the fields are integers and pointers.
        let mut object = Self { base, dynamic, bias, ..unsafe { core::mem::zeroed() } };
        for [tag, value] in object.entries() {
            let table = object.table(value);
            match tag {
                DT_STRTAB => object.strings = table as _,
                DT_SYMTAB => object.symbols = table as _,
                DT_VERSYM => object.versions = table as _,
                DT_GNU_HASH => object.gnu_hash = table as _,
                DT_HASH => object.sysv_hash = table as _,
                _ => {}
            }
        }
        object
    }

    /// # Safety
    /// These must be the segments of the object at `base`, which must stay loaded.
    pub unsafe fn with_segments(
        base: usize,
        segments: &[Elf64_Phdr],
        is_relocated: bool,
    ) -> Option<Self> {
        let dynamic = segments.iter().find(|segment| segment.p_type == libc::PT_DYNAMIC)?;
        // SAFETY: the caller's promise.
        Some(unsafe {
            Self::new(base, base.wrapping_add(dynamic.p_vaddr as usize) as _, is_relocated)
        })
    }

    /// The kernel's own library, if it has given one. This may set `errno`.
    pub fn vdso() -> Option<Self> {
        // SAFETY: the entry is 0 or an ELF image that stays mapped, and that no loader writes to.
        unsafe {
            let image = libc::getauxval(libc::AT_SYSINFO_EHDR) as usize;
            let segments = segments_at(image)?;
            let load = segments.iter().find(|segment| segment.p_type == libc::PT_LOAD)?;
            let base = (image + load.p_offset as usize).wrapping_sub(load.p_vaddr as usize);
            Self::with_segments(base, segments, false)
        }
    }

    pub fn dynamic(&self) -> *const Dynamic {
        self.dynamic
    }

    /// Whether it has the `nodelete` flag.
    pub fn is_pinned(&self) -> bool {
        const DF_1_NODELETE: usize = 8;
        self.entry(DT_FLAGS_1).is_some_and(|flags| flags & DF_1_NODELETE != 0)
    }

    pub fn has_soname(&self, soname: &str) -> bool {
        self.entry(DT_SONAME).is_some_and(|offset| self.string(offset).is(soname))
    }

    fn entries(&self) -> impl Iterator<Item = Dynamic> + use<> {
        let first = self.dynamic;
        // SAFETY: the section ends in `DT_NULL`.
        (0..).map(move |i| unsafe { *first.add(i) }).take_while(|[tag, _]| *tag != DT_NULL)
    }

    fn entry(&self, wanted: usize) -> Option<usize> {
        self.entries().find_map(|[tag, value]| (tag == wanted).then_some(value))
    }

    fn table(&self, entry: usize) -> usize {
        entry.wrapping_add(self.bias)
    }

    /// The end of a table that comes before any code, where a linker puts both in one segment.
    pub fn relocations_end(&self) -> Option<usize> {
        Some(self.table(self.entry(DT_RELA)?) + self.entry(DT_RELASZ)?)
    }

    fn string(&self, offset: usize) -> Name {
        // SAFETY: the offset comes from the object's own tables.
        unsafe { Name::new(self.strings.add(offset)) }
    }

    pub fn base(&self) -> usize {
        self.base
    }

    /// A word of the GNU hash table: first the buckets, and then one for each symbol.
    fn gnu_word(&self, index: u32) -> u32 {
        // SAFETY: callers stay within the table, where these follow the header and the filter.
        unsafe { *self.gnu_hash.add((4 + 2 * self.gnu_header()[2] + index) as usize) }
    }

    /// A symbol of the GNU hash table, with its hash but for the low bit.
    fn gnu_link(&self, index: u32) -> (u32, u32) {
        let [bucket_count, first_hashed, ..] = self.gnu_header();
        (index, self.gnu_word(bucket_count + index - first_hashed))
    }

    /// The links of one bucket.
    fn gnu_chain(&self, bucket: u32) -> impl Iterator<Item = (u32, u32)> {
        const ENDS_CHAIN: u32 = 1;
        let first = Some(self.gnu_word(bucket)).filter(|index| *index != 0);
        let next = |&(index, hash): &(u32, u32)| {
            (hash & ENDS_CHAIN == 0).then(|| self.gnu_link(index + 1))
        };
        successors(first.map(|index| self.gnu_link(index)), next)
    }

    fn gnu_header(&self) -> [u32; 4] {
        // SAFETY: the table starts with these.
        unsafe { self.gnu_hash.cast::<[u32; 4]>().as_ref() }.copied().unwrap_or_default()
    }

    /// The symbols that may have this name, from whichever hash table there is.
    fn candidates(&self, name: Name) -> impl Iterator<Item = u32> {
        let gnu = name.hash.checked_rem(self.gnu_header()[0]).map(|bucket| self.gnu_chain(bucket));
        let sysv = (gnu.is_none() && !self.sysv_hash.is_null()).then(|| {
            // SAFETY: two counts are followed by the buckets, and a link for each symbol.
            let word = |i: u32| unsafe { *self.sysv_hash.add(i as usize) };
            let first = name.sysv_hash().checked_rem(word(0)).map(|bucket| word(2 + bucket));
            successors(first, move |index| Some(word(2 + word(0) + index)))
                .take_while(|index| *index != 0)
        });
        let gnu = gnu.into_iter().flatten().filter(move |(_, hash)| hash | 1 == name.hash | 1);
        gnu.map(|(index, _)| index).chain(sysv.into_iter().flatten())
    }

    /// Every version of a function that the object defines.
    pub fn definitions(&self, name: Name) -> impl Iterator<Item = Symbol<'_>> {
        let symbols = self.candidates(name).map(|index| Symbol { object: self, index });
        symbols.filter(move |it| it.is_function() && it.name().bytes().eq(name.bytes()))
    }

    /// The version that a new program gets, or else an old one.
    pub fn definition(&self, name: Name) -> Option<Symbol<'_>> {
        self.definitions(name).min_by_key(Symbol::is_hidden)
    }

    /// Every link of the GNU hash table. The chains lie in the order of their buckets.
    fn hashed(&self) -> impl Iterator<Item = (u32, u32)> {
        let [bucket_count, first_hashed, ..] = self.gnu_header();
        let last = (0..bucket_count).rev().find_map(|bucket| self.gnu_chain(bucket).last());
        (first_hashed..last.map_or(0, |(index, _)| index + 1)).map(|index| self.gnu_link(index))
    }

    /// Linkers have made this table since 2006.
    pub fn has_gnu_hash(&self) -> bool {
        !self.gnu_hash.is_null()
    }

    /// The functions that an object with a GNU hash table defines.
    pub fn functions(&self) -> impl Iterator<Item = Symbol<'_>> {
        self.hashed().map(|(index, _)| Symbol { object: self, index }).filter(Symbol::is_function)
    }

    /// False only if the Bloom filter rules out a name with this hash, whatever its low bit.
    fn may_define(&self, hash: u32) -> bool {
        let [_, _, filter_words, shift] = self.gnu_header();
        let Some(mask) = filter_words.checked_sub(1) else { return true };
        // SAFETY: the filter follows the header, and its length is a power of two.
        let word = unsafe { *self.gnu_hash.add(4).cast::<u64>().add((hash >> 6 & mask) as usize) };
        let has = |bit: u32| word.wrapping_shr(bit) & 1 != 0;
        [hash, hash ^ 1].into_iter().any(|hash| has(hash) && has(hash >> shift))
    }

    /// Whether `other` defines any of the [`functions`](Self::functions). Every process asks this
    /// at load, so it seldom reads a name.
    pub fn shares_a_function_with(&self, other: &Self) -> bool {
        let mut likely = self.hashed().filter(|(_, hash)| other.may_define(*hash));
        likely.any(|(index, _)| other.definition(Symbol { object: self, index }.name()).is_some())
    }

    /// The address of each word that the loader fills in from a symbol, and that symbol.
    pub fn bindings(&self) -> impl Iterator<Item = (usize, Symbol<'_>)> {
        type Relocation = [usize; 3];
        let tables = [(DT_RELA, DT_RELASZ), (DT_JMPREL, DT_PLTRELSZ)].into_iter();
        let tables = tables.filter_map(|(start, size)| {
            let first = self.table(self.entry(start)?) as *const Relocation;
            let count = self.entry(size)? / size_of::<Relocation>();
            // SAFETY: the loader has gone through the same table.
            (count > 0).then(|| unsafe { core::slice::from_raw_parts(first, count) })
        });
        tables.flatten().filter_map(|[offset, info, _]| {
            let symbol = Symbol { object: self, index: (info >> 32) as u32 };
            (symbol.index != 0).then_some((self.base.wrapping_add(*offset), symbol))
        })
    }
}

/// An entry of an object's dynamic symbol table.
#[derive(Clone, Copy)]
pub struct Symbol<'a> {
    object: &'a Object,
    index: u32,
}

impl Symbol<'_> {
    fn entry(&self) -> *const Elf64_Sym {
        self.object.symbols.wrapping_add(self.index as usize)
    }

    pub fn index(&self) -> usize {
        self.index as usize
    }

    pub fn name(&self) -> Name {
        // SAFETY: the index comes from the object's own tables.
        self.object.string(unsafe { (*self.entry()).st_name } as usize)
    }

    fn is_function(&self) -> bool {
        // SAFETY: the index comes from the object's own tables.
        unsafe {
            // Some arm64 kernels give their vDSO's functions no type.
            let kind = (*self.entry()).st_info & 0xf;
            (*self.entry()).st_shndx != SHN_UNDEF && matches!(kind, STT_NOTYPE | STT_FUNC)
        }
    }

    fn is_hidden(&self) -> bool {
        let versions = self.object.versions;
        // SAFETY: the table has an entry for each symbol.
        !versions.is_null() && unsafe { *versions.add(self.index()) } & VERSION_HIDDEN != 0
    }

    /// The version that the object asks for, if it imports the symbol.
    pub fn needed_version(&self) -> Option<Name> {
        /// `Elf64_Verneed` and `Elf64_Vernaux` each have four words. The last leads to the next.
        fn list(first: usize) -> impl Iterator<Item = (usize, [u32; 4])> {
            // SAFETY: the loader has gone through the same lists.
            let read = |address: usize| (address, unsafe { *(address as *const [u32; 4]) });
            successors(Some(read(first)), move |(at, [.., next])| {
                (*next != 0).then(|| read(at + *next as usize))
            })
        }
        let object = Some(self.object).filter(|object| !object.versions.is_null())?;
        // SAFETY: the table has an entry for each symbol.
        let wanted = unsafe { *object.versions.add(self.index()) } & !VERSION_HIDDEN;
        // No loader relocates this entry.
        list(object.base.wrapping_add(object.entry(DT_VERNEED)?))
            .flat_map(|(library, [_, _, versions, _])| list(library + versions as usize))
            .find(|(_, [_, flags_and_number, ..])| flags_and_number >> 16 == wanted.into())
            .map(|(_, [_, _, name, _])| object.string(name as usize))
    }

    /// The word to which the loader adds the object's base. It is read-only, as a rule.
    pub fn value(&self) -> &AtomicUsize {
        // SAFETY: the word is aligned, and only the preload writes it, atomically.
        unsafe { &*(&raw const (*self.entry()).st_value).cast() }
    }

    pub fn address(&self) -> usize {
        self.object.base.wrapping_add(self.value().load(core::sync::atomic::Ordering::Relaxed))
    }
}
