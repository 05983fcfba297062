//! Asks `.eh_frame` for just what a backtrace needs: the frame's address, the return address and the
//! frame pointer. It neither allocates nor waits, and keeps gimli's large context off the stack.

use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Release};

use gimli::{
    BaseAddresses, CfaRule, EhFrame, EhFrameHdr, NativeEndian, Register, RegisterRule,
    UnwindContext, UnwindContextStorage, UnwindSection, UnwindTableRow, Vendor,
};

use crate::modules::Module;

const IS_X86: bool = cfg!(target_arch = "x86_64");
const SP: Register = if IS_X86 { gimli::X86_64::RSP } else { gimli::AArch64::SP };
const FP: Register = if IS_X86 { gimli::X86_64::RBP } else { gimli::AArch64::X29 };

/// How to get from a frame to its caller's. All zero means that there is no way.
#[derive(Clone, Copy)]
pub struct Rule(pub u64);

impl Rule {
    const NONE: Self = Self(0);
    /// For code without tables: the frame pointer leads to the caller's, and to the return address.
    pub const FRAME_POINTER: Self = Self::new(true, 16, -1, -2);

    const fn new(is_from_frame_pointer: bool, size: u32, returns: i16, saves: i16) -> Self {
        let slots = (returns as u16 as u64) << 32 | (saves as u16 as u64) << 48;
        Self(slots | (size << 1) as u64 | is_from_frame_pointer as u64)
    }

    fn from_row(row: &UnwindTableRow<usize, InPlace>, return_address: Register) -> Option<Self> {
        let slot = |register| match row.register(register) {
            RegisterRule::Offset(offset) => i16::try_from(offset / 8).ok(),
            _ => None,
        };
        let returns = slot(return_address)?;
        match *row.cfa() {
            CfaRule::RegisterAndOffset { register: base @ (SP | FP), offset } => {
                let size = i32::try_from(offset).ok()?.try_into().ok()?;
                Some(Self::new(base == FP, size, returns, slot(FP).unwrap_or(0)))
            }
            // A function that realigns its stack keeps a frame pointer.
            _ => Some(Self::FRAME_POINTER),
        }
    }

    #[inline(always)]
    pub fn is_from_frame_pointer(self) -> bool {
        self.0 & 1 != 0
    }

    /// From the stack or frame pointer to the caller's stack pointer.
    #[inline(always)]
    pub fn frame_size(self) -> usize {
        (self.0 as u32 >> 1) as usize
    }

    /// From the caller's stack pointer to the return address.
    #[inline(always)]
    pub fn return_slot(self) -> isize {
        isize::from((self.0 >> 32) as i16) * 8
    }

    /// From the caller's stack pointer to its frame pointer, or 0 if that is unchanged.
    #[inline(always)]
    pub fn frame_pointer_slot(self) -> isize {
        isize::from((self.0 >> 48) as i16) * 8
    }
}

struct InPlace;

impl UnwindContextStorage<usize> for InPlace {
    /// aarch64 has the most registers to save: 20, and the state of the return address.
    type Rules = [(Register, RegisterRule<usize>); 24];
    type Stack = [UnwindTableRow<usize, Self>; 4];
}

type Context = UnwindContext<usize, InPlace>;

struct Workspace {
    is_free: AtomicBool,
    context: UnsafeCell<MaybeUninit<Context>>,
}

// SAFETY: only the thread that has cleared `is_free` touches the context.
unsafe impl Sync for Workspace {}

static WORKSPACES: [Workspace; 8] = [const {
    Workspace { is_free: AtomicBool::new(false), context: UnsafeCell::new(MaybeUninit::uninit()) }
}; 8];

pub fn at_load() {
    for workspace in &WORKSPACES {
        // SAFETY: it has never been free, so nobody uses it.
        unsafe { (*workspace.context.get()).write(Context::new_in()) };
        // Release pairs with the acquire in `rule`.
        workspace.is_free.store(true, Release);
    }
}

/// The rule for the instruction at `pc`, or `None` if every workspace is in use.
///
/// # Safety
/// The module must stay loaded.
pub unsafe fn rule(module: &Module, pc: usize) -> Option<Rule> {
    // Acquire pairs with the release below, and with the one in `at_load`.
    let workspace = WORKSPACES.iter().find(|it| it.is_free.swap(false, Acquire))?;
    // SAFETY: a free workspace is initialized, and is now this thread's. The caller keeps the module.
    let rule = unsafe { look_up(module, pc, (*workspace.context.get()).assume_init_mut()) };
    workspace.is_free.store(true, Release);
    Some(rule.unwrap_or(Rule::FRAME_POINTER))
}

/// `None` if the module has no table for `pc`.
unsafe fn look_up(module: &Module, pc: usize, context: &mut Context) -> Option<Rule> {
    /// The loader tells where the tables start, and not where they end.
    const MAX_TABLE: usize = 1 << 30;
    // SAFETY: gimli reads only where the linker's tables lead, which a C++ `throw` trusts as well.
    let from = |start: usize| unsafe { core::slice::from_raw_parts(start as *const u8, MAX_TABLE) };
    let index = Some(module.unwind_table).filter(|start| *start != 0)?;
    let bases = BaseAddresses::default().set_eh_frame_hdr(index as u64);
    let header = EhFrameHdr::new(from(index), NativeEndian).parse(&bases, 8).ok()?;
    let start = header.eh_frame_ptr().direct().ok().filter(|start| *start != 0)?;
    let bases = bases.set_eh_frame(start);
    let mut section = EhFrame::new(from(start as usize), NativeEndian);
    section.set_vendor(if IS_X86 { Vendor::Default } else { Vendor::AArch64 });
    let table = header.table()?;
    let entry =
        table.fde_for_address(&section, &bases, pc as u64, EhFrame::cie_from_offset).ok()?;
    let row = entry.unwind_info_for_address(&section, &bases, context, pc as u64).ok();
    let rule = row.and_then(|row| Rule::from_row(row, entry.cie().return_address_register()));
    Some(rule.unwrap_or(Rule::NONE))
}
