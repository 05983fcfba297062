//! Running a seccomp filter, which is a classic BPF program, to learn what it would do with a call.

use libc::{
    BPF_A, BPF_ABS, BPF_ADD, BPF_ALU, BPF_AND, BPF_DIV, BPF_IMM, BPF_JA, BPF_JEQ, BPF_JGE, BPF_JGT,
    BPF_JMP, BPF_JSET, BPF_LD, BPF_LDX, BPF_LEN, BPF_LSH, BPF_MEM, BPF_MISC, BPF_MUL, BPF_NEG,
    BPF_OR, BPF_RET, BPF_RSH, BPF_ST, BPF_STX, BPF_SUB, BPF_TAX, BPF_X, BPF_XOR, c_long,
    sock_filter,
};

const AUDIT_ARCH: u32 = if cfg!(target_arch = "x86_64") { 0xc000_003e } else { 0xc000_00b7 };

/// The kernel's `struct seccomp_data` in 32-bit words, each of which may be unknown.
type Data = [Option<u32>; 16];

/// A program that the kernel has accepted.
#[derive(Clone, Copy)]
pub struct Filter<'a>(pub &'a [sock_filter]);

impl Filter<'_> {
    /// Whether the call would go through. `None` if that depends on an argument that is not given,
    /// or on the caller's address.
    pub fn allows(self, number: c_long, arguments: &[Option<u32>]) -> Option<bool> {
        let mut data: Data = [None; 16];
        (data[0], data[1]) = (Some(number as u32), Some(AUDIT_ARCH));
        for (halves, argument) in data[4..].chunks_exact_mut(2).zip(arguments) {
            halves.copy_from_slice(&[*argument, argument.and(Some(0))]);
        }
        let action = self.run(&data)? & libc::SECCOMP_RET_ACTION_FULL;
        Some(action == libc::SECCOMP_RET_ALLOW || action == libc::SECCOMP_RET_LOG)
    }

    /// Jumps only go forward, so this ends.
    fn run(self, data: &Data) -> Option<u32> {
        let (mut a, mut x, mut memory) = (0u32, 0u32, [0u32; libc::BPF_MEMWORDS as usize]);
        let mut rest = self.0.iter();
        loop {
            let &sock_filter { code, jt, jf, k } = rest.next()?;
            let code = u32::from(code);
            let (class, mode, operation) = (code & 0x07, code & 0xe0, code & 0xf0);
            let operand = if code & BPF_X == 0 { k } else { x };
            match class {
                BPF_LD | BPF_LDX => {
                    *(if class == BPF_LD { &mut a } else { &mut x }) = match mode {
                        BPF_ABS => (*data.get(k as usize / 4)?)?,
                        BPF_IMM => k,
                        BPF_LEN => 4 * data.len() as u32,
                        BPF_MEM => *memory.get(k as usize)?,
                        _ => return None,
                    };
                }
                BPF_ST => *memory.get_mut(k as usize)? = a,
                BPF_STX => *memory.get_mut(k as usize)? = x,
                BPF_ALU => a = compute(operation, a, operand)?,
                BPF_JMP => {
                    let branch = |taken| u32::from(if taken { jt } else { jf });
                    let skip = match operation {
                        BPF_JA => k,
                        BPF_JEQ => branch(a == operand),
                        BPF_JGT => branch(a > operand),
                        BPF_JGE => branch(a >= operand),
                        BPF_JSET => branch(a & operand != 0),
                        _ => return None,
                    };
                    rest = rest.as_slice().get(skip as usize..)?.iter();
                }
                BPF_RET => return Some(if code & BPF_A == 0 { k } else { a }),
                BPF_MISC if code == BPF_MISC | BPF_TAX => x = a,
                _ => a = x,
            }
        }
    }
}

fn compute(operation: u32, a: u32, operand: u32) -> Option<u32> {
    match operation {
        BPF_ADD => Some(a.wrapping_add(operand)),
        BPF_SUB => Some(a.wrapping_sub(operand)),
        BPF_MUL => Some(a.wrapping_mul(operand)),
        BPF_DIV => a.checked_div(operand),
        BPF_AND => Some(a & operand),
        BPF_OR => Some(a | operand),
        BPF_XOR => Some(a ^ operand),
        BPF_LSH => a.checked_shl(operand),
        BPF_RSH => a.checked_shr(operand),
        BPF_NEG => Some(a.wrapping_neg()),
        _ => None,
    }
}
