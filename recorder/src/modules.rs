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

type FindObject = unsafe extern "C" fn(usize, *mut Found) -> c_int;

const MAX_PATH: usize = 1024;

struct Loaded {
    find_object: FindObject,
    executable: Id,
    /// The working folder at load and a slash, for libraries that have relative names.
    folder: ([u8; MAX_PATH], usize),
}

static LOADED: OnceLock<Loaded> = OnceLock::new();

/// The target of a link, or nothing.
pub fn read_link<'a>(path: &CStr, buffer: &'a mut [u8]) -> &'a [u8] {
    // SAFETY: the path is a C string, and the length is the buffer's.
    let length = unsafe { libc::readlink(path.as_ptr(), buffer.as_mut_ptr().cast(), buffer.len()) };
    &buffer[..length.max(0) as usize]
}

/// Before glibc 2.35 there is no `_dl_find_object`, and no address has a module.
pub fn at_load(trace: &Trace) {
    // SAFETY: the name is a C string, and this is the function's signature.
    let find_object = unsafe {
        let found = libc::dlsym(libc::RTLD_DEFAULT, c"_dl_find_object".as_ptr());
        core::mem::transmute::<*mut c_void, Option<FindObject>>(found)
    };
    let Some(find_object) = find_object else { return };
    let mut path = [0; MAX_PATH];
    let executable = trace.intern_text([read_link(c"/proc/self/exe", &mut path), b""]);
    let length = read_link(c"/proc/self/cwd", &mut path[..MAX_PATH - 1]).len();
    path[length] = b'/';
    let _ = LOADED.set(Loaded { find_object, executable, folder: (path, length + 1) });
}

/// The text of the program's path.
pub fn executable() -> Id {
    LOADED.get().map_or(0, |loaded| loaded.executable)
}

/// Whether an OpenMP runtime is loaded. It takes the loader's lock.
pub fn has_openmp() -> bool {
    unsafe extern "C" fn check(module: *mut libc::dl_phdr_info, _: usize, _: *mut c_void) -> c_int {
        // SAFETY: the loader passes a module, whose name is a C string.
        let path = unsafe { CStr::from_ptr((*module).dlpi_name) }.to_bytes();
        let name = path.rsplit(|byte| *byte == b'/').next().unwrap_or_default();
        ["libgomp", "libomp", "libiomp"].iter().any(|it| name.starts_with(it.as_bytes())).into()
    }
    // SAFETY: the callback only reads what it is given.
    unsafe { libc::dl_iterate_phdr(Some(check), core::ptr::null_mut()) != 0 }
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
        // SAFETY: all zero is a valid `Found`. On success it points to the module's link map.
        let (found, bias, name) = unsafe {
            let mut found: Found = core::mem::zeroed();
            if (loaded.find_object)(address, &mut found) != 0 {
                return None;
            }
            let map = found.map.as_ref()?;
            (found, map.bias, CStr::from_ptr(map.name).to_bytes())
        };
        let id = match name {
            [] => loaded.executable,
            [b'/', ..] => trace.intern_text([name, b""]),
            _ => trace.intern_text([&loaded.folder.0[..loaded.folder.1], name]),
        };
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
