//! Walks the calling thread's stack by its unwind tables, or by frame pointers where it has none.
//!
//! A table may be wrong, and a coroutine's stack may end without saying so. So a word is read
//! only from a page that the kernel has just read, or from the part of
//! the thread's own stack that it has read before.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU64, AtomicUsize};

use parkline::arch;
use parkline_trace::{Id, MAX_FRAMES, Place, Scratch, Trace, mix};

use crate::cfi::{self, Rule};
use crate::modules::Module;

const PAGE: usize = 4096;
/// How many pages below the known part of the stack a frame may be, to count as the same stack.
const MAX_GROWTH: usize = 2048;
/// The pages between may be untouched, and then each costs a fault to check. So beyond a few of them,
/// the known part grows only once walks have spent as much on checking single pages.
const FREE_GROWTH: usize = 16;
const CHECKS_PER_FAULT: usize = 8;
/// A frame that seems larger comes from a register that is no frame pointer.
const MAX_FRAME: usize = 16 << 20;
/// How many frames a walk may pass, recorded or not.
const MAX_STEPS: usize = 4 * MAX_FRAMES;
/// After this many walks on other stacks, the known part stops growing.
const MAX_FOREIGN_STACKS: u32 = 4;

static FIRST_THREAD: AtomicUsize = AtomicUsize::new(0);
static FIRST_STACK_END: AtomicUsize = AtomicUsize::new(0);
/// A key XOR a rule, and the rule: a torn one matches no key.
type Entry = [AtomicU64; 2];
/// A key has a row of entries, so that two frames of one stack do not keep displacing each other.
static RULES: [[Entry; 4]; 1024] =
    [const { [const { [const { AtomicU64::new(0) }; 2] }; 4] }; 1024];

pub fn at_load() {
    FIRST_THREAD.store(arch::thread_pointer(), Relaxed);
    // SAFETY: glibc has set this before any constructor.
    let end = unsafe { (parkline::weak_address!("__libc_stack_end") as *const usize).as_ref() };
    FIRST_STACK_END.store(end.copied().unwrap_or(0), Relaxed);
    cfi::at_load();
}

/// `name` must stand for this instruction of this file, whatever is unloaded later.
#[inline(always)]
fn rule(name: u64, module: &Module, pc: usize) -> Rule {
    #[cold]
    fn learn(row: &[Entry; 4], key: u64, module: &Module, pc: usize) -> Rule {
        // SAFETY: the module has a frame on this stack, so it stays loaded.
        let Some(rule) = (unsafe { cfi::rule(module, pc) }) else { return Rule::FRAME_POINTER };
        let unused = row.iter().find(|entry| entry[0].load(Relaxed) == 0);
        let entry = unused.unwrap_or(&row[(key >> 52) as usize % row.len()]);
        entry[0].store(key ^ rule.0, Relaxed);
        entry[1].store(rule.0, Relaxed);
        rule
    }
    let key = mix(0, name);
    let row = &RULES[(key >> 54) as usize];
    let read = |entry: &Entry| {
        Some(entry[1].load(Relaxed)).filter(|known| entry[0].load(Relaxed) ^ known == key)
    };
    row.iter().find_map(read).map_or_else(|| learn(row, key, module, pc), Rule)
}

/// The program's call of an export, for as long as that lasts. It is passed in two registers.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Caller {
    /// The return address is in the word below.
    stack_pointer: *const usize,
    frame_pointer: usize,
}

impl Caller {
    /// # Safety
    /// `stack_pointer` must be just above the record that `call_in_frame!` has pushed.
    #[inline(always)]
    pub unsafe fn above_frame_record(stack_pointer: *const usize) -> Self {
        // SAFETY: the record starts with the frame pointer.
        Self { stack_pointer, frame_pointer: unsafe { stack_pointer.sub(2).read() } }
    }

    /// An address within the program's call.
    #[inline(always)]
    pub fn site(self) -> usize {
        // SAFETY: only an export's entry code makes a `Caller`, and the call has not returned.
        unsafe { self.stack_pointer.sub(1).read() }.wrapping_sub(1)
    }

    #[inline(always)]
    pub fn frame(self) -> Frame {
        Frame { pc: self.site(), sp: self.stack_pointer.addr(), fp: self.frame_pointer }
    }
}

#[derive(Clone, Copy)]
pub struct Frame {
    /// An address within the frame's call.
    pub pc: usize,
    pub sp: usize,
    fp: usize,
}

impl Frame {
    #[inline(always)]
    fn step(self, rule: Rule, mut read: impl FnMut(usize) -> Option<usize>) -> Option<Self> {
        /// aarch64 may sign a return address in its high bits.
        const ADDRESS: usize = if cfg!(target_arch = "aarch64") { (1 << 48) - 1 } else { !0 };
        let base = if rule.is_from_frame_pointer() { self.fp } else { self.sp };
        let sp = base.checked_add(rule.frame_size())?;
        (1..=MAX_FRAME).contains(&sp.wrapping_sub(self.sp)).then_some(())?;
        let pc = (read(sp.wrapping_add_signed(rule.return_slot()))? & ADDRESS).checked_sub(1)?;
        let fp = match rule.frame_pointer_slot() {
            0 => self.fp,
            slot => read(sp.wrapping_add_signed(slot))?,
        };
        Some(Self { pc, sp, fp })
    }

    /// The rule for this frame, whose code is in `module`.
    #[inline(always)]
    fn rule(self, module: Option<Module>) -> Rule {
        module.map_or(Rule::FRAME_POINTER, |module| {
            let name = mix(mix(1, module.place(self.pc).0), module.unwind_table as u64);
            rule(name, &module, self.pc)
        })
    }

    /// If `address` is a local variable of this frame, which must be live, or of one further out: the
    /// frame that called its function.
    pub fn beyond(self, address: usize, trace: &Trace, scratch: &Scratch) -> Option<Self> {
        let mut memory = StackMemory::new(scratch, self.sp);
        (memory.own.contains(&self.sp) && (self.sp..memory.own.end).contains(&address))
            .then_some(())?;
        let step = |frame: &Self| {
            let rule = frame.rule(Module::at(trace, frame.pc));
            (frame.sp <= address).then(|| frame.step(rule, |at| memory.read(at)))?
        };
        core::iter::successors(Some(self), step).take(MAX_STEPS).find(|frame| frame.sp > address)
    }

    /// The frame that is `steps` calls out from this one, which must be live, or the last that is known.
    pub fn outer(self, steps: usize, trace: &Trace, scratch: &Scratch) -> Self {
        let mut memory = StackMemory::new(scratch, self.sp);
        (0..steps).fold(self, |frame, _| {
            frame
                .step(frame.rule(Module::at(trace, frame.pc)), |at| memory.read(at))
                .unwrap_or(frame)
        })
    }

    /// Records the stack from this frame, which must be live, outwards. 0 if there is no room.
    #[inline(never)]
    pub fn record(self, trace: &Trace, scratch: &Scratch) -> Id {
        let mut memory = StackMemory::new(scratch, self.sp);
        let (mut places, mut hash) = ([0; MAX_FRAMES], 1);
        let (mut next, mut module) = (Some(self), None::<Module>);
        let (mut count, mut was_generated) = (0, false);
        for _ in 0..MAX_STEPS {
            let (Some(frame), Some(slot)) = (next, places.get_mut(count)) else { break };
            module = module.filter(|it| it.contains(frame.pc));
            module = module.or_else(|| Module::at(trace, frame.pc));
            let place = module.map_or(Place::new(0, frame.pc as u64), |it| it.place(frame.pc)).0;
            // Where generated code has no names, one frame stands for a run of it.
            if module.is_some() || !was_generated || trace.header.has_perf_map.load(Relaxed) != 0 {
                (*slot, hash, count) = (place, mix(hash, place), count + 1);
            }
            was_generated = module.is_none();
            next = frame.step(frame.rule(module), |at| memory.read(at));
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

struct StackMemory<'a> {
    scratch: &'a Scratch,
    own: core::ops::Range<usize>,
    checked_page: usize,
}

impl<'a> StackMemory<'a> {
    fn new(scratch: &'a Scratch, sp: usize) -> Self {
        // glibc puts the control block of every thread but the first at the top of its stack.
        let top = match arch::thread_pointer() {
            pointer if pointer == FIRST_THREAD.load(Relaxed) => FIRST_STACK_END.load(Relaxed),
            pointer => pointer,
        };
        let page = sp & !(PAGE - 1);
        let mut floor = match scratch.stack_floor.load(Relaxed) {
            0 => top & !(PAGE - 1),
            known => known as usize,
        };
        let earned = FREE_GROWTH + scratch.page_checks.load(Relaxed) as usize / CHECKS_PER_FAULT;
        if (1..=earned.min(MAX_GROWTH)).contains(&(floor.wrapping_sub(page) / PAGE))
            && scratch.foreign_stacks.load(Relaxed) < MAX_FOREIGN_STACKS
        {
            if (page..floor).step_by(PAGE).all(is_readable) {
                floor = page;
                scratch.stack_floor.store(floor as u64, Relaxed);
            } else {
                scratch.foreign_stacks.fetch_add(1, Relaxed);
            }
        }
        Self { scratch, own: floor..top, checked_page: usize::MAX }
    }

    fn read(&mut self, address: usize) -> Option<usize> {
        let page = address & !(PAGE - 1);
        if !self.own.contains(&address) && page != self.checked_page {
            self.scratch.page_checks.fetch_add(1, Relaxed);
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
