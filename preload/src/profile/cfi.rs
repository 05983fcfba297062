//! Reads `.eh_frame` in place, for just what a backtrace needs: the frame's address, the return
//! address and the frame pointer. It neither allocates nor locks, and uses little stack.

/// DWARF's numbers for the stack pointer and the frame pointer.
const SP: u64 = if cfg!(target_arch = "x86_64") { 7 } else { 31 };
const FP: u64 = if cfg!(target_arch = "x86_64") { 6 } else { 29 };

/// How to get from a frame to its caller's. All zero means that there is no way.
#[derive(Clone, Copy)]
pub struct Rule(pub u64);

impl Rule {
    pub const NONE: Self = Self(0);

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

/// One row of DWARF's table. A slot of 0 is a register that is not saved in the frame.
#[derive(Clone, Copy, Default)]
struct Row {
    base: u64,
    frame_size: i64,
    return_slot: i64,
    frame_pointer_slot: i64,
}

impl Row {
    fn rule(self) -> Option<Rule> {
        let slot = |offset: i64| i16::try_from(offset / 8).ok().map(|it| u64::from(it as u16));
        let size = u64::try_from(self.frame_size).ok().filter(|size| *size < 1 << 31)?;
        let slots = slot(self.return_slot)? << 32 | slot(self.frame_pointer_slot)? << 48;
        let is_usable = [SP, FP].contains(&self.base) && self.return_slot != 0;
        is_usable.then_some(Rule(slots | size << 1 | u64::from(self.base == FP)))
    }
}

/// A cursor that stays within `at..end`, which must be readable.
#[derive(Clone, Copy)]
struct Reader {
    at: usize,
    end: usize,
}

impl Reader {
    fn take(&mut self, length: usize) -> Option<Self> {
        let end = self.at.checked_add(length).filter(|end| *end <= self.end)?;
        Some(Self { at: core::mem::replace(&mut self.at, end), end })
    }

    fn fixed<const N: usize>(&mut self) -> Option<u64> {
        let mut bytes = [0; 8];
        // SAFETY: `take` keeps to the readable range.
        bytes[..N].copy_from_slice(unsafe { &*(self.take(N)?.at as *const [u8; N]) });
        Some(u64::from_le_bytes(bytes))
    }

    /// A LEB128 number, and how many bits it had.
    fn variable(&mut self) -> Option<(u64, u32)> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.fixed::<1>()?;
            value |= (byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some((value, shift + 7));
            }
        }
        None
    }

    fn unsigned(&mut self) -> Option<u64> {
        self.variable().map(|(value, _)| value)
    }

    fn signed(&mut self) -> Option<i64> {
        let (value, bits) = self.variable()?;
        let spare = 64u32.saturating_sub(bits);
        Some((value << spare) as i64 >> spare)
    }

    fn block(&mut self) -> Option<Self> {
        let length = self.unsigned()?;
        self.take(length as usize)
    }

    /// A value in one of the `DW_EH_PE` formats, whatever it is relative to.
    fn encoded(&mut self, encoding: u64) -> Option<u64> {
        match encoding & 0xf {
            0x0 | 0x4 | 0xc => self.fixed::<8>(),
            0x3 | 0xb => self.fixed::<4>(),
            _ => None,
        }
    }

    /// The body of the CIE or FDE at `at`.
    fn entry(self, at: usize) -> Option<Self> {
        let mut reader = (at >= self.at).then_some(Self { at, ..self })?;
        let length = reader.fixed::<4>()?;
        reader.take(length as usize)
    }
}

/// What the functions of one object file share.
struct Cie {
    code_scale: u64,
    data_scale: i64,
    return_register: u64,
    encoding: u64,
    program: Reader,
}

impl Cie {
    fn parse(mut body: Reader) -> Option<Self> {
        body.take(5)?;
        let mut letters = body;
        while body.fixed::<1>()? != 0 {}
        let (code_scale, data_scale) = (body.unsigned()?, body.signed()?);
        let return_register = body.unsigned()?;
        let mut data = (letters.fixed::<1>()? as u8 == b'z').then(|| body.block())??;
        let encoding = loop {
            match letters.fixed::<1>()? as u8 {
                b'R' => break data.fixed::<1>()?,
                b'L' => data.fixed::<1>()?,
                b'P' => data.fixed::<1>().and_then(|encoding| data.encoded(encoding))?,
                _ => return None,
            };
        };
        Some(Self { code_scale, data_scale, return_register, encoding, program: body })
    }

    /// The row for the instruction at `target` bytes into a function.
    fn run(&self, mut program: Reader, initial: Row, target: u64) -> Option<Row> {
        let (mut row, mut location) = (initial, 0u64);
        let (mut remembered, mut depth) = ([initial; 4], 0usize);
        let scaled = |offset: i64| offset.wrapping_mul(self.data_scale);
        while let Some(code) = program.fixed::<1>() {
            let mut advance = 0;
            // A register and its new slot; `None` restores the initial one.
            let mut saved = None;
            let it = &mut program;
            match code {
                0x40..=0x7f => advance = code & 0x3f,
                0x02 => advance = it.fixed::<1>()?,
                0x03 => advance = it.fixed::<2>()?,
                0x04 => advance = it.fixed::<4>()?,
                // offset, offset_extended, offset_extended_sf
                0x80..=0xbf => saved = Some((code & 0x3f, Some(scaled(it.unsigned()? as i64)))),
                0x05 => saved = Some((it.unsigned()?, Some(scaled(it.unsigned()? as i64)))),
                0x11 => saved = Some((it.unsigned()?, Some(scaled(it.signed()?)))),
                // restore, restore_extended
                0xc0.. => saved = Some((code & 0x3f, None)),
                0x06 => saved = Some((it.unsigned()?, None)),
                // undefined, same_value; register, val_offset(_sf); expression, val_expression
                0x07 | 0x08 => saved = Some((it.unsigned()?, Some(0))),
                0x09 | 0x14 | 0x15 => saved = Some((it.unsigned()?, it.unsigned().and(Some(0)))),
                0x10 | 0x16 => saved = Some((it.unsigned()?, it.block().and(Some(0)))),
                // remember_state, restore_state
                0x0a => (*remembered.get_mut(depth)?, depth) = (row, depth + 1),
                0x0b => (row, depth) = (*remembered.get(depth.checked_sub(1)?)?, depth - 1),
                // def_cfa and its variants
                0x0c => (row.base, row.frame_size) = (it.unsigned()?, it.unsigned()? as i64),
                0x12 => (row.base, row.frame_size) = (it.unsigned()?, scaled(it.signed()?)),
                0x0d => row.base = it.unsigned()?,
                0x0e => row.frame_size = it.unsigned()? as i64,
                0x13 => row.frame_size = scaled(it.signed()?),
                0x0f => row.base = it.block().and(Some(u64::MAX))?,
                // GNU_args_size; nop, AARCH64_negate_ra_state
                0x2e => _ = it.unsigned()?,
                0x00 | 0x2d => {}
                _ => return None,
            }
            match saved {
                Some((FP, slot)) => {
                    row.frame_pointer_slot = slot.unwrap_or(initial.frame_pointer_slot);
                }
                Some((register, slot)) if register == self.return_register => {
                    row.return_slot = slot.unwrap_or(initial.return_slot);
                }
                _ => {}
            }
            location = location.saturating_add(advance.saturating_mul(self.code_scale));
            if location > target {
                break;
            }
        }
        Some(row)
    }
}

/// The rule for the instruction at `pc`.
///
/// # Safety
/// `header` must be 0, or the `.eh_frame_hdr` of a module that stays loaded.
pub unsafe fn rule(header: usize, pc: usize) -> Option<Rule> {
    /// Version 1, with a 4-byte count and a sorted table of 4-byte offsets, as all linkers write.
    const USUAL_HEADER: u64 = 0x3b03_1b01;
    // The linker's tables are trusted as far as a C++ `throw` trusts them.
    let memory = Reader { at: 1, end: usize::MAX };
    let mut reader = (header != 0).then_some(Reader { at: header, ..memory })?;
    (reader.fixed::<4>()? == USUAL_HEADER).then(|| reader.take(4))??;
    let count = reader.fixed::<4>()? as usize;
    // SAFETY: the table follows the count, and is aligned like the header.
    let table = unsafe { core::slice::from_raw_parts(reader.at as *const [i32; 2], count) };
    let absolute = |offset: i32| header.wrapping_add_signed(offset as isize);
    let after = table.partition_point(|[start, _]| absolute(*start) <= pc);
    let [start, fde] = table.get(after.checked_sub(1)?)?.map(absolute);

    let mut fde = memory.entry(fde)?;
    let cie = Cie::parse(memory.entry(fde.at.checked_sub(fde.fixed::<4>()? as usize)?)?)?;
    fde.encoded(cie.encoding)?;
    let target = (pc - start) as u64;
    (target < fde.encoded(cie.encoding)?).then(|| fde.block())??;
    cie.run(fde, cie.run(cie.program, Row::default(), u64::MAX)?, target)?.rule()
}
