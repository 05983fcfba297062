//! Joining the command's trace: each program at load, and each thread when it first locks.

use core::ffi::{CStr, c_char};
use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, AtomicUsize, compiler_fence};

use parkline::arch::syscall;
use parkline::sys::process;
use parkline::sys::sandbox::Confinement;
use parkline::weak_address;
use parkline_trace::{FORMAT, RESERVED, Space, Thread, Trace, VARIABLE};

use crate::local::{self, Local, NO_PASS};
use crate::modules::{self, read_link};
use crate::{shortcut, unwind};

/// Null unless this process is being profiled. The mapping is never removed.
static TRACE: AtomicPtr<Trace> = AtomicPtr::new(ptr::null_mut());
/// Where it is mapped, even once recording has ended.
static MAPPING: AtomicUsize = AtomicUsize::new(0);
/// The number of the process that loaded this program. Its forked descendants share it.
static FAMILY: AtomicU32 = AtomicU32::new(0);
/// The generation of this process in the high half, and its number in the low half.
static PROCESS: AtomicU64 = AtomicU64::new(0);
static PID: AtomicU32 = AtomicU32::new(0);
/// The text of the program's name.
static NAME: AtomicU32 = AtomicU32::new(0);

#[inline(always)]
pub fn trace() -> Option<&'static Trace> {
    // SAFETY: a trace stays mapped. Acquire pairs with the release in `at_load`.
    unsafe { TRACE.load(Acquire).as_ref() }
}

pub fn mapping() -> Option<usize> {
    Some(MAPPING.load(Relaxed)).filter(|start| *start != 0)
}

#[inline(always)]
pub fn family() -> u32 {
    FAMILY.load(Relaxed)
}

/// May change `errno`.
pub fn at_load() {
    unsafe extern "C" {
        fn secure_getenv(name: *const c_char) -> *const c_char;
        static program_invocation_short_name: *const c_char;
    }
    extern "C" fn before_fork() {
        trace().map(|trace| trace.unborn.fetch_add(1, Relaxed));
    }
    extern "C" fn in_child() {
        // An emulator may ignore the advice to zero the shortcut's page.
        shortcut::shut();
        if let Some(trace) = trace() {
            process_number(trace);
            // Release pairs with the command's acquire, after which it lists the processes.
            trace.unborn.fetch_sub(1, Release);
        }
    }
    // On another libc, or under a filter that the command does not run under, every call is passed on.
    let is_glibc = weak_address!("gnu_get_libc_release") != 0 && weak_address!("thrd_create") != 0;
    let confinement = Confinement::read();
    if !is_glibc || confinement.filters.is_some() && confinement.verdict().is_none() {
        return;
    }
    // SAFETY: the result is null or a C string.
    let setting = unsafe { secure_getenv(VARIABLE.as_ptr()).as_ref().map(|it| CStr::from_ptr(it)) };
    let Some(trace) = setting.and_then(|setting| map(setting.to_bytes())) else { return };
    MAPPING.store(ptr::from_ref(trace).addr(), Relaxed);
    modules::at_load(trace);
    unwind::at_load();
    shortcut::at_load();
    // SAFETY: libc has set the name before any constructor.
    let name = unsafe { CStr::from_ptr(program_invocation_short_name) };
    NAME.store(trace.intern_text([name.to_bytes(), b""]), Relaxed);
    FAMILY.store(process_number(trace), Relaxed);
    if let Some(process) = trace.process(process::id()) {
        process.has_openmp.fetch_or(modules::has_openmp().into(), Relaxed);
    }
    // SAFETY: the handlers only touch atomics.
    unsafe { libc::pthread_atfork(Some(before_fork), None, Some(in_child)) };
    // Release pairs with the acquire in `trace`.
    TRACE.store(ptr::from_ref(trace).cast_mut(), Release);
}

/// Keeps no descriptor, so the program may close them all. The calls are raw, since another
/// preload's `open` or `mmap` may not be ready yet.
#[cold]
fn map(setting: &[u8]) -> Option<&'static Trace> {
    let (path, name) = setting.split_at(setting.iter().position(|byte| *byte == b' ')?);
    let (mut terminated, mut target) = ([0; 64], [0; 128]);
    terminated.get_mut(..path.len())?.copy_from_slice(path);
    let path = CStr::from_bytes_until_nul(&terminated).ok()?;
    // The command may be gone, and its process id reused.
    if name.len() < 2 || read_link(path, &mut target) != &name[1..] {
        return None;
    }
    // Thread ids from another pid namespace would mean other threads to the command.
    let own_id = str::from_utf8(read_link(c"/proc/self", &mut target)).ok()?.parse();
    if own_id != Ok(std::process::id()) {
        return None;
    }
    let (size, flags) = (size_of::<Trace>(), (libc::O_RDWR | libc::O_CLOEXEC) as usize);
    let (access, sharing) = ((libc::PROT_READ | libc::PROT_WRITE) as usize, libc::MAP_SHARED);
    // SAFETY: maps a file of the right size, whose seals keep it so. Any bytes are a valid `Trace`.
    unsafe {
        let open = [libc::AT_FDCWD as usize, path.as_ptr() as usize, flags, 0, 0, 0];
        let file = usize::try_from(syscall(libc::SYS_openat, open)).ok()?;
        let length = syscall(libc::SYS_lseek, [file, 0, libc::SEEK_END as usize, 0, 0, 0]);
        let mapped = (length == size as isize)
            .then(|| syscall(libc::SYS_mmap, [0, size, access, sharing as usize, file, 0]));
        syscall(libc::SYS_close, [file, 0, 0, 0, 0, 0]);
        let start = usize::try_from(mapped?).ok()?;
        syscall(libc::SYS_madvise, [start, size, libc::MADV_DONTDUMP as usize, 0, 0, 0]);
        Some(&*(start as *const Trace)).filter(|trace| trace.header.format.load(Relaxed) == FORMAT)
    }
}

/// The first call in a process comes from its first thread, whose id is the process's.
fn process_number(trace: &Trace) -> u32 {
    let (generation, known) = (u64::from(process::generation()), PROCESS.load(Relaxed));
    if known >> 32 == generation {
        return known as u32;
    }
    let pid = kernel_id();
    PID.store(pid, Relaxed);
    if pid == 1 {
        // A new pid namespace; see `map`.
        TRACE.store(ptr::null_mut(), Relaxed);
    } else if let Some(process) = trace.process(pid) {
        process.executable.store(modules::executable(), Relaxed);
        process.name.store(NAME.load(Relaxed), Relaxed);
        process.has_recorded.store(1, Relaxed);
        process.is_executing.store(0, Relaxed);
    }
    let number = trace.process_count.fetch_add(1, Relaxed).wrapping_add(1);
    let fresh = generation << 32 | u64::from(number);
    PROCESS.compare_exchange(known, fresh, Relaxed, Relaxed).err().unwrap_or(fresh) as u32
}

/// The trace and the calling thread's record, unless recording has ended or there is no room.
#[inline(always)]
pub fn current() -> Option<(&'static Trace, &'static Thread)> {
    let trace = trace()?;
    if trace.header.closed.load(Relaxed) != 0 {
        core::hint::cold_path();
        shortcut::shut();
        TRACE.store(ptr::null_mut(), Relaxed);
        return None;
    }
    let record = local::with(|local| {
        if local.generation.get() != process::generation() {
            enrol(trace, local);
        }
        local.record.get()
    });
    // SAFETY: the address is null or a record's, and a trace stays mapped.
    Some((trace, unsafe { record.as_ref() }?))
}

fn kernel_id() -> u32 {
    // SAFETY: the call takes no arguments.
    unsafe { syscall(libc::SYS_gettid, [0; 6]) as u32 }
}

/// The kernel's id for a thread of this process, without a system call. `None` once it has exited.
///
/// # Safety
/// The thread must not have been joined, or have ended detached.
pub unsafe fn id_of(thread: libc::pthread_t) -> Option<u32> {
    let mut clock = 0;
    // SAFETY: the caller's promise, and `clock` is writable.
    let is_alive = thread != 0 && unsafe { libc::pthread_getcpuclockid(thread, &mut clock) } == 0;
    // The kernel names a thread's clock by the complement of its id, above three flag bits.
    is_alive.then_some(!(clock >> 3) as u32)
}

#[cold]
fn enrol(trace: &Trace, local: &Local) {
    // After a raw `clone`, glibc still has the parent's id.
    let is_forked = local.generation.get() != 0
        || PROCESS.load(Relaxed) >> 32 != u64::from(process::generation());
    // SAFETY: this thread is alive.
    let tid = unsafe { id_of(libc::pthread_self()) }.filter(|_| !is_forked);
    let tid = tid.unwrap_or_else(kernel_id);
    // A signal handler that posts meanwhile goes unrecorded.
    local.pass.set(NO_PASS);
    compiler_fence(SeqCst);
    local.record.set(ptr::null());
    compiler_fence(SeqCst);
    local.generation.set(process::generation());
    compiler_fence(SeqCst);
    let process = process_number(trace);
    if TRACE.load(Relaxed).is_null() {
        return;
    }
    // Acquire pairs with the release by which the command frees a record.
    let reserve = |owner: &AtomicU32| {
        owner.load(Relaxed) == 0 && owner.compare_exchange(0, RESERVED, Acquire, Relaxed).is_ok()
    };
    let Some(index) = trace.owners.iter().position(reserve) else {
        trace.dropped.threads.fetch_add(1, Relaxed);
        return;
    };
    let record = &trace.threads[index];
    // SAFETY: the record is all atomics, and nobody else uses a reserved one.
    unsafe { ptr::from_ref(record).cast_mut().write_bytes(0, 1) };
    record.process.store(process, Relaxed);
    record.pid.store(PID.load(Relaxed), Relaxed);
    record.tid.store(tid, Relaxed);
    trace.threads_used.fetch_max(index as u32 + 1, Relaxed);
    // Release pairs with the acquire in `Trace::live_threads`.
    trace.owners[index].store(tid, Release);
    local.record.set(record);
    local.space.set(Space::new(process));
    compiler_fence(SeqCst);
    local.pass.set(local.generation.get());
    if trace.header.records_order.load(Relaxed) == 0 {
        shortcut::open(trace, local.generation.get());
    }
}
