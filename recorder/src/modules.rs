//! Which loaded file an address belongs to, without the loader's lock.

use core::ffi::{CStr, c_char, c_int, c_void};
use std::sync::OnceLock;

use parkline_trace::{Id, Place, Trace};

/// glibc's `struct dl_find_object`.
#[repr(C)]
struct Found {
    flags: u64,
    start: usize,
    end: usize,
    map: *const LinkMap,
    unwind_table: usize,
    reserved: [u64; 11],
}

/// The public start of glibc's `struct link_map`.
#[repr(C)]
struct LinkMap {
    bias: usize,
    name: *const c_char,
}

type Segment = libc::Elf64_Phdr;
type FindObject = unsafe extern "C" fn(usize, *mut Found) -> c_int;

const MAX_PATH: usize = 1024;

struct Loaded {
    find_object: Option<FindObject>,
    executable: Id,
    /// The working folder at load and a slash, for libraries that have relative names.
    folder: ([u8; MAX_PATH], usize),
}

static LOADED: OnceLock<Loaded> = OnceLock::new();
/// Before glibc 2.35 there is no `_dl_find_object`. Then only the modules that came with the program,
/// which are never unloaded, are known.
static INITIAL: [OnceLock<Module>; 512] = [const { OnceLock::new() }; _];

/// The target of a link, or nothing.
pub fn read_link<'a>(path: &CStr, buffer: &'a mut [u8]) -> &'a [u8] {
    // SAFETY: the path is a C string, and the length is the buffer's.
    let length = unsafe { libc::readlink(path.as_ptr(), buffer.as_mut_ptr().cast(), buffer.len()) };
    &buffer[..length.max(0) as usize]
}

pub fn at_load(trace: &Trace) {
    // SAFETY: the name is a C string, and this is the function's signature.
    let find_object = unsafe {
        let found = libc::dlsym(libc::RTLD_DEFAULT, c"_dl_find_object".as_ptr());
        core::mem::transmute::<*mut c_void, Option<FindObject>>(found)
    };
    let mut path = [0; MAX_PATH];
    let mut build = None;
    // The program comes first.
    each_module(|it| {
        // SAFETY: the loader's own account of it is true.
        _ = build.get_or_insert_with(|| unsafe { build_of(segments(it), it.dlpi_addr as usize) })
    });
    let program = read_link(c"/proc/self/exe", &mut path);
    let executable = trace.intern_file([program, b""], build.unwrap_or(0));
    let length = read_link(c"/proc/self/cwd", &mut path[..MAX_PATH - 1]).len();
    path[length] = b'/';
    let _ = LOADED.set(Loaded { find_object, executable, folder: (path, length + 1) });
    let (Some(loaded), None, mut slots) = (LOADED.get(), find_object, INITIAL.iter()) else {
        return;
    };
    each_module(|module| {
        let (bias, all) = (module.dlpi_addr as usize, segments(module));
        let of_kind = |kind| all.iter().filter(move |it| it.p_type == kind);
        let start = of_kind(libc::PT_LOAD).map(|it| it.p_vaddr).min().unwrap_or(0) as usize + bias;
        let end = of_kind(libc::PT_LOAD).map(|it| it.p_vaddr + it.p_memsz).max().unwrap_or(0)
            as usize
            + bias;
        let unwind_table =
            of_kind(libc::PT_GNU_EH_FRAME).next().map_or(0, |it| it.p_vaddr as usize + bias);
        // SAFETY: the loader's own account of the module is true.
        let id =
            unsafe { loaded.id(trace, CStr::from_ptr(module.dlpi_name), || build_of(all, bias)) };
        slots.next().map(|slot| slot.set(Module { start, end, unwind_table, bias, id }));
    });
}

/// It takes the loader's lock.
fn each_module<F: FnMut(&libc::dl_phdr_info)>(mut visit: F) {
    unsafe extern "C" fn call<F: FnMut(&libc::dl_phdr_info)>(
        module: *mut libc::dl_phdr_info,
        _: usize,
        visit: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader passes a module, and the closure from below.
        unsafe { (*visit.cast::<F>())(&*module) };
        0
    }
    // SAFETY: the closure outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(call::<F>), (&raw mut visit).cast()) };
}

fn segments(module: &libc::dl_phdr_info) -> &[Segment] {
    // SAFETY: only the loader makes one of these.
    unsafe { core::slice::from_raw_parts(module.dlpi_phdr, module.dlpi_phnum.into()) }
}

/// The first bytes of a module's build id, or 0.
///
/// # Safety
/// The segments must be those of a module that is loaded with this bias.
unsafe fn build_of(segments: &[Segment], bias: usize) -> u64 {
    const LABEL: &[u8] = b"\x03\0\0\0GNU\0";
    let is_loaded = |at| {
        segments.iter().any(|it| {
            it.p_type == libc::PT_LOAD && (it.p_vaddr..it.p_vaddr + it.p_filesz).contains(&at)
        })
    };
    let mut notes =
        segments.iter().filter(|it| it.p_type == libc::PT_NOTE && is_loaded(it.p_vaddr));
    let build = notes.find_map(|notes| {
        let start = bias.wrapping_add(notes.p_vaddr as usize) as *const u8;
        // SAFETY: the caller's promise.
        let bytes = unsafe { core::slice::from_raw_parts(start, notes.p_filesz as usize) };
        (0..bytes.len()).step_by(4).find_map(|at| bytes[at..].strip_prefix(LABEL)?.first_chunk())
    });
    build.map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

/// The segments of the library whose first page is at `start`, if they are listed there.
///
/// # Safety
/// That page must be mapped for as long as the result is used.
unsafe fn segments_at<'a>(start: usize) -> &'a [Segment] {
    // SAFETY: the caller's promise, and the table is checked to lie in the page.
    unsafe {
        let header = &*(start as *const libc::Elf64_Ehdr);
        let (offset, count) = (header.e_phoff as usize, header.e_phnum.into());
        let is_there =
            header.e_ident.starts_with(b"\x7fELF") && offset + count * size_of::<Segment>() <= 4096;
        if is_there {
            core::slice::from_raw_parts((start + offset) as *const Segment, count)
        } else {
            &[]
        }
    }
}

impl Loaded {
    /// The text of a module's path. Files that have had one path are told apart by their builds.
    fn id(&self, trace: &Trace, name: &CStr, build: impl FnOnce() -> u64) -> Id {
        match name.to_bytes() {
            [] => self.executable,
            name @ [b'/', ..] => trace.intern_file([name, b""], build()),
            name => trace.intern_file([&self.folder.0[..self.folder.1], name], build()),
        }
    }
}

/// The text of the program's path.
pub fn executable() -> Id {
    LOADED.get().map_or(0, |loaded| loaded.executable)
}

/// Whether an OpenMP runtime is loaded. It takes the loader's lock.
pub fn has_openmp() -> bool {
    let mut is_found = false;
    each_module(|module| {
        // SAFETY: a module's name is a C string.
        let path = unsafe { CStr::from_ptr(module.dlpi_name) }.to_bytes();
        let name = path.rsplit(|byte| *byte == b'/').next().unwrap_or_default();
        is_found |=
            ["libgomp", "libomp", "libiomp"].iter().any(|it| name.starts_with(it.as_bytes()));
    });
    is_found
}

#[derive(Clone, Copy)]
pub struct Module {
    pub start: usize,
    pub end: usize,
    pub unwind_table: usize,
    bias: usize,
    /// The text of its path.
    pub id: Id,
}

impl Module {
    /// The module must stay loaded meanwhile, as one with a frame on the stack or a lock in use does.
    pub fn at(trace: &Trace, address: usize) -> Option<Self> {
        let loaded = LOADED.get()?;
        let Some(find_object) = loaded.find_object else {
            return INITIAL
                .iter()
                .map_while(OnceLock::get)
                .find(|it| it.contains(address))
                .copied();
        };
        // SAFETY: all zero is a valid `Found`. On success it points to the module's link map.
        let (found, bias, name) = unsafe {
            let mut found: Found = core::mem::zeroed();
            if find_object(address, &mut found) != 0 {
                return None;
            }
            let map = found.map.as_ref()?;
            (found, map.bias, CStr::from_ptr(map.name))
        };
        // SAFETY: the module stays loaded.
        let id = loaded.id(trace, name, || unsafe { build_of(segments_at(found.start), bias) });
        let Found { start, end, unwind_table, .. } = found;
        Some(Self { start, end, unwind_table, bias, id })
    }

    pub fn contains(&self, address: usize) -> bool {
        (self.start..self.end).contains(&address)
    }

    pub fn place(&self, address: usize) -> Place {
        Place::new(self.id, address.wrapping_sub(self.bias) as u64)
    }
}

pub fn place(trace: &Trace, address: u64) -> Place {
    let module = Module::at(trace, address as usize);
    module.map_or(Place::new(0, address), |module| module.place(address as usize))
}
