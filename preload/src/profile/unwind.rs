//! Walks the calling thread's stack by its unwind tables, with or without frame pointers.
//!
//! A table may be wrong, and a coroutine's stack may end without saying so. So a word outside this
//! library's own frames is read only from a page that the kernel has just read, or from the part of
//! the thread's own stack that it has read before.

use core::arch::asm;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU64, AtomicUsize};

use parkline::arch;
use parkline::trace::{Id, MAX_FRAMES, Place, Scratch, Trace, mix};

use super::cfi::{self, Rule};
use super::modules::Module;

const PAGE: usize = 4096;
/// How far below the known part of the stack a frame may be, to count as the same stack.
const MAX_GROWTH: usize = 256 * PAGE;
/// After this many walks on other stacks, the known part stops growing.
const MAX_FOREIGN_STACKS: u32 = 4;

static OWN_START: AtomicUsize = AtomicUsize::new(0);
static OWN_SIZE: AtomicUsize = AtomicUsize::new(0);
static OWN_TABLE: AtomicUsize = AtomicUsize::new(0);
static FIRST_THREAD: AtomicUsize = AtomicUsize::new(0);
/// Each entry is a key XOR a rule, and the rule: a torn one matches no key.
static RULES: [[AtomicU64; 2]; 4096] = [const { [const { AtomicU64::new(0) }; 2] }; 4096];

pub fn at_load(trace: &Trace) {
    FIRST_THREAD.store(arch::thread_pointer(), Relaxed);
    if let Some(own) = Module::at(trace, Frame::here().pc) {
        OWN_START.store(own.start, Relaxed);
        OWN_SIZE.store(own.end - own.start, Relaxed);
        OWN_TABLE.store(own.unwind_table, Relaxed);
    }
}

/// Whether `address` is in this library. Where that is not known, every address is.
#[inline(always)]
pub fn is_own(address: usize) -> bool {
    address.wrapping_sub(OWN_START.load(Relaxed)) <= OWN_SIZE.load(Relaxed).wrapping_sub(1)
}

/// `name` must stand for this instruction of this file, whatever is unloaded later.
#[inline(always)]
fn rule(name: u64, table: usize, pc: usize) -> Rule {
    #[cold]
    fn learn(entry: &[AtomicU64; 2], key: u64, table: usize, pc: usize) -> Rule {
        // SAFETY: the module has a frame on this stack, so it stays loaded.
        let rule = unsafe { cfi::rule(table, pc) }.unwrap_or(Rule::NONE);
        entry[0].store(key ^ rule.0, Relaxed);
        entry[1].store(rule.0, Relaxed);
        rule
    }
    let key = mix(0, name);
    let entry = &RULES[(key >> 52) as usize];
    let known = entry[1].load(Relaxed);
    if entry[0].load(Relaxed) ^ known == key { Rule(known) } else { learn(entry, key, table, pc) }
}

#[derive(Clone, Copy, Default)]
pub struct Frame {
    /// An address within the instruction that is running: for a caller, within its call.
    pub pc: usize,
    pub sp: usize,
    fp: usize,
}

impl Frame {
    #[inline(always)]
    fn here() -> Self {
        let (pc, sp, fp);
        // SAFETY: only copies registers. Naming x30 makes the function save its return address.
        unsafe {
            #[cfg(target_arch = "x86_64")]
            asm!("lea rax, [rip]", "mov rcx, rsp", "mov rdx, rbp",
                out("rax") pc, out("rcx") sp, out("rdx") fp, options(nomem, preserves_flags));
            #[cfg(target_arch = "aarch64")]
            asm!("adr x9, .", "mov x10, sp", "mov x11, x29", out("x9") pc, out("x10") sp,
                out("x11") fp, out("x30") _, options(nomem, preserves_flags));
        }
        Self { pc, sp, fp }
    }

    /// The frame that called into this library, or zeroes.
    #[inline(always)]
    pub fn caller() -> Self {
        // SAFETY: the compiler's rules for our own live frames point into those frames.
        let read = |address| Some(unsafe { (address as *const usize).read_volatile() });
        let mut frame = Self::here();
        loop {
            let rule = rule(frame.pc as u64, OWN_TABLE.load(Relaxed), frame.pc);
            match frame.step(rule, read) {
                Some(next) if is_own(next.pc) => frame = next,
                outside => return outside.unwrap_or_default(),
            }
        }
    }

    #[inline(always)]
    fn step(self, rule: Rule, mut read: impl FnMut(usize) -> Option<usize>) -> Option<Self> {
        /// aarch64 may sign a return address in its high bits.
        const ADDRESS: usize = if cfg!(target_arch = "aarch64") { (1 << 48) - 1 } else { !0 };
        let base = if rule.is_from_frame_pointer() { self.fp } else { self.sp };
        let sp = base.checked_add(rule.frame_size()).filter(|sp| *sp > self.sp)?;
        let pc = (read(sp.wrapping_add_signed(rule.return_slot()))? & ADDRESS).checked_sub(1)?;
        let fp = match rule.frame_pointer_slot() {
            0 => self.fp,
            slot => read(sp.wrapping_add_signed(slot))?,
        };
        Some(Self { pc, sp, fp })
    }

    /// Records the stack from this frame, which must be live, outwards. 0 if there is no room.
    #[inline(never)]
    pub fn record(self, trace: &Trace, scratch: &Scratch) -> Id {
        let mut memory = StackMemory::new(scratch, self.sp);
        let (mut places, mut hash) = ([0; MAX_FRAMES], 1);
        let (mut next, mut module) = (Some(self), None::<Module>);
        for slot in &mut places {
            let Some(frame) = next else { break };
            module = module.filter(|it| it.contains(frame.pc));
            module = module.or_else(|| Module::at(trace, frame.pc));
            *slot = module.map_or(Place::new(0, frame.pc as u64), |it| it.place(frame.pc)).0;
            hash = mix(hash, *slot);
            next = module.and_then(|module| {
                let name = mix(mix(1, *slot), module.unwind_table as u64);
                frame.step(rule(name, module.unwind_table, frame.pc), |at| memory.read(at))
            });
        }
        let id = trace.stacks.intern(hash, |stack| {
            stack.iter().zip(&places).for_each(|(cell, place)| cell.store(*place, Relaxed));
        });
        if id == 0 {
            trace.dropped.stacks.fetch_add(1, Relaxed);
        }
        id
    }
}

struct StackMemory {
    own: core::ops::Range<usize>,
    checked_page: usize,
}

impl StackMemory {
    fn new(scratch: &Scratch, sp: usize) -> Self {
        unsafe extern "C" {
            safe static __libc_stack_end: usize;
        }
        // glibc puts the control block of every thread but the first at the top of its stack.
        let top = match arch::thread_pointer() {
            pointer if pointer == FIRST_THREAD.load(Relaxed) => __libc_stack_end,
            pointer => pointer,
        };
        let page = sp & !(PAGE - 1);
        let mut floor = match scratch.stack_floor.load(Relaxed) {
            0 => top & !(PAGE - 1),
            known => known as usize,
        };
        if (1..=MAX_GROWTH).contains(&floor.wrapping_sub(page))
            && scratch.foreign_stacks.load(Relaxed) < MAX_FOREIGN_STACKS
        {
            if (page..floor).step_by(PAGE).all(is_readable) {
                floor = page;
                scratch.stack_floor.store(floor as u64, Relaxed);
            } else {
                scratch.foreign_stacks.fetch_add(1, Relaxed);
            }
        }
        Self { own: floor..top, checked_page: usize::MAX }
    }

    fn read(&mut self, address: usize) -> Option<usize> {
        let page = address & !(PAGE - 1);
        if !self.own.contains(&address) && page != self.checked_page {
            self.checked_page = is_readable(page).then_some(page)?;
        }
        // SAFETY: the word is aligned, so all of it is in the readable page.
        address.is_multiple_of(8).then(|| unsafe { (address as *const usize).read_volatile() })
    }
}

/// Asks with `futex`, which a seccomp filter must allow anyway: compare, then move no waiters.
fn is_readable(page: usize) -> bool {
    let operation = (libc::FUTEX_CMP_REQUEUE | libc::FUTEX_PRIVATE_FLAG) as usize;
    // SAFETY: the kernel only reads the word, and reports a fault as an error.
    let result = unsafe { arch::syscall(libc::SYS_futex, [page, operation, 0, 0, page, 0]) };
    result == 0 || result == -(libc::EAGAIN as isize)
}
