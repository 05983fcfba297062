//! The stack of a blocked thread, from its stack pointer and program counter alone.
//!
//! Most frames follow from `.eh_frame`. The rest need a register that `/proc` does not give: the
//! frame pointer, or aarch64's link register. Then the stack is searched for the next frame record,
//! which is a saved frame pointer followed by an address that comes just after a call.

use std::collections::HashMap;

use gimli::{CfaRule, RegisterRule};

use super::target::{Call, Target};
use crate::profile::code::{Code, FP, IS_X86, Rule, SP};

/// aarch64 signs return addresses in their top bits.
const ADDRESS_BITS: u64 = if IS_X86 { u64::MAX } else { (1 << 48) - 1 };
const PAGE: usize = 4096;
const MAX_SEARCH: u64 = 8192;
/// No frame is taken to be larger.
const MAX_FRAME: u64 = 1 << 20;

#[derive(Clone, Copy)]
struct Registers {
    pc: u64,
    /// Only a lower bound, if `is_sp_exact` is false.
    sp: u64,
    is_sp_exact: bool,
    fp: Option<u64>,
}

struct Walk<'a> {
    target: &'a Target,
    code: &'a mut Code,
    pages: HashMap<u64, Option<Box<[u8; PAGE]>>>,
}

/// An address inside each call, innermost first.
pub fn stack(target: &Target, code: &mut Code, call: &Call, depth: usize) -> Vec<u64> {
    let mut walk = Walk { target, code, pages: HashMap::new() };
    let first = Registers { pc: call.pc, sp: call.sp, is_sp_exact: true, fp: None };
    let frames = std::iter::successors(Some(first), |frame| {
        let caller = walk.caller(*frame).filter(|it| it.sp > frame.sp)?;
        walk.code.contains(caller.pc).then_some(caller)
    });
    frames.take(depth).map(|frame| frame.pc.wrapping_sub(1)).collect()
}

impl Walk<'_> {
    fn slot(&mut self, address: u64) -> Option<u64> {
        let (start, offset) = (address & !(PAGE as u64 - 1), address as usize % PAGE);
        let page = self.pages.entry(start).or_insert_with(|| self.target.read(start).map(Box::new));
        page.as_ref()?[offset..].first_chunk().map(|bytes| u64::from_ne_bytes(*bytes))
    }

    fn caller(&mut self, frame: Registers) -> Option<Registers> {
        let Some(rule) = self.code.rule(frame.pc.checked_sub(1)?) else {
            return self.by_frame_record(frame);
        };
        if IS_X86 && rule.is_signal_frame {
            return self.interrupted(frame);
        }
        let return_offset = match rule.return_address {
            RegisterRule::Offset(offset) => offset,
            // On aarch64, the innermost function may have left it in the link register.
            _ if !IS_X86 && frame.fp.is_none() => return self.by_frame_record(frame),
            _ => return None,
        };
        let Some(cfa) = self.frame_address(frame, &rule) else {
            return self.by_frame_record(frame);
        };
        let fp = match rule.frame_pointer {
            RegisterRule::Offset(offset) => self.slot(cfa.wrapping_add_signed(offset)),
            RegisterRule::Undefined | RegisterRule::SameValue => frame.fp,
            _ => None,
        };
        let pc = self.slot(cfa.wrapping_add_signed(return_offset))? & ADDRESS_BITS;
        Some(Registers { pc, sp: cfa, is_sp_exact: true, fp })
    }

    /// The canonical frame address: the caller's stack pointer.
    fn frame_address(&mut self, frame: Registers, rule: &Rule) -> Option<u64> {
        let CfaRule::RegisterAndOffset { register, offset } = rule.cfa else { return None };
        match (register, frame.fp, &rule.frame_pointer) {
            (SP, ..) if frame.is_sp_exact => frame.sp.checked_add_signed(offset),
            (FP, Some(fp), _) => fp.checked_add_signed(offset),
            // The frame pointer points at where its old value is saved.
            (SP, Some(fp), RegisterRule::Offset(saved)) => fp.checked_sub_signed(*saved),
            (FP, None, _) if IS_X86 => {
                // Starting above the local variables passes over old return addresses in them.
                let start = frame
                    .sp
                    .checked_add(self.locals(rule) + rule.saved_bytes.saturating_sub(16))?;
                self.search(start, false)?.checked_add_signed(offset)
            }
            _ => None,
        }
    }

    /// The size in an x86-64 prologue's `sub $size, %rsp`.
    fn locals(&self, rule: &Rule) -> u64 {
        let prologue = self.target.read::<48>(rule.function.start).unwrap_or([0; 48]);
        let length = rule.function.end.wrapping_sub(rule.function.start).min(48) as usize;
        let size = (0..length).find_map(|at| match prologue[at..length] {
            [0x48, 0x83, 0xec, size @ ..0x80, ..] => Some(size.into()),
            [0x48, 0x83, 0xc4, 0x80, ..] => Some(0x80),
            [0x48, 0x81, 0xec, a, b, c, d, ..] => Some(u32::from_le_bytes([a, b, c, d]).into()),
            _ => None,
        });
        size.filter(|size| *size < MAX_FRAME).unwrap_or(0)
    }

    /// The registers in the `ucontext_t` that x86-64's kernel pushed for a signal handler.
    fn interrupted(&mut self, frame: Registers) -> Option<Registers> {
        let [fp, sp, pc] = [120, 160, 168].map(|offset| self.slot(frame.sp.wrapping_add(offset)));
        Some(Registers { pc: pc?.wrapping_add(1), sp: sp?, is_sp_exact: true, fp })
    }

    fn by_frame_record(&mut self, frame: Registers) -> Option<Registers> {
        let record = match frame.fp {
            Some(fp) => Some(fp).filter(|fp| *fp >= frame.sp && self.is_record(*fp, false))?,
            None => self.search(frame.sp, true)?,
        };
        let pc = self.slot(record + 8)? & ADDRESS_BITS;
        Some(Registers { pc, sp: record + 16, is_sp_exact: IS_X86, fp: self.slot(record) })
    }

    fn search(&mut self, start: u64, must_link: bool) -> Option<u64> {
        (start..start.checked_add(MAX_SEARCH)?).step_by(8).find(|at| self.is_record(*at, must_link))
    }

    /// With `must_link`, the saved frame pointer has to point further up the stack.
    fn is_record(&mut self, at: u64, must_link: bool) -> bool {
        let (Some(link), Some(pc)) = (self.slot(at), self.slot(at.wrapping_add(8))) else {
            return false;
        };
        let pc = pc & ADDRESS_BITS;
        (!must_link || (1..MAX_FRAME).contains(&link.wrapping_sub(at)))
            && self.code.contains(pc)
            && self.target.read(pc.wrapping_sub(8)).is_some_and(ends_with_call)
    }
}

fn ends_with_call(code: [u8; 8]) -> bool {
    if IS_X86 {
        // `call rel32`, or `call r/m` in any of its lengths.
        let is_indirect = |at: usize| code[at] == 0xff && code[at + 1] & 0x38 == 0x10;
        code[3] == 0xe8 || [1, 2, 4, 5, 6].into_iter().any(is_indirect)
    } else {
        // `bl`, or `blr` with or without authentication.
        let instruction = (u64::from_le_bytes(code) >> 32) as u32;
        instruction & 0xfc00_0000 == 0x9400_0000 || instruction & 0xfeff_f000 == 0xd63f_0000
    }
}
