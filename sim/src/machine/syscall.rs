//! The system calls that locks make. Any other one panics, and names itself.

use super::cpu::{self, Suspension};
use super::{Access, Nanos, with};

/// Set in the address of the cache line that stands for a futex's hash bucket.
const KERNEL_SPACE: usize = 1 << 62;

/// Returns the result, or minus the error number.
///
/// # Safety
/// The arguments must be valid for the real call, and a futex word must be mapped unless the call
/// only wakes.
pub unsafe fn syscall(number: libc::c_long, args: [usize; 6]) -> isize {
    cpu::step(true);
    let cost = with(|machine| match number {
        libc::SYS_sched_yield => machine.costs.yielding,
        _ => machine.costs.syscall,
    });
    // Half goes on entering the kernel, and half on leaving it.
    cpu::work(cost / 2);
    // SAFETY: the caller's promise.
    let result = unsafe { serve(number, args) };
    cpu::work(cost / 2);
    result
}

/// # Safety
/// As for [`syscall`].
unsafe fn serve(number: libc::c_long, args: [usize; 6]) -> isize {
    let priority = with(|machine| machine.me().task.priority);
    // SAFETY: the caller vouches for each pointer.
    unsafe {
        match number {
            libc::SYS_futex => {
                let [address, operation, value, timeout, _, bitset] = args;
                let (command, is_timed) = (operation as i32 & libc::FUTEX_CMD_MASK, timeout != 0);
                cpu::log_step(format_args!(
                    "futex {command} at {address:x}, value {value:x}, bitset {bitset:x}, timed: {is_timed}"
                ));
                let result = futex(args);
                cpu::log_step(format_args!("futex {command} gives {result}"));
                return result;
            }
            libc::SYS_gettid => return cpu::id() as isize + 1,
            libc::SYS_sched_getscheduler if priority > 0 => return libc::SCHED_FIFO as isize,
            libc::SYS_sched_getscheduler => return libc::SCHED_OTHER as isize,
            libc::SYS_sched_getparam => *(args[1] as *mut i32) = priority,
            libc::SYS_sched_setscheduler => {
                with(|machine| machine.set_priority(*(args[2] as *const i32)));
            }
            libc::SYS_sched_yield => {
                cpu::log_step(format_args!("yields"));
                with(|machine| machine.yield_core());
                cpu::suspend(Suspension::Waiting);
            }
            libc::SYS_get_robust_list => {
                *(args[1] as *mut usize) = cpu::block() as usize + cpu::BLOCK_SIZE;
                *(args[2] as *mut usize) = size_of::<[isize; 3]>();
            }
            _ => panic!("the simulator has no system call {number}"),
        }
    }
    0
}

/// # Safety
/// As for [`syscall`].
unsafe fn futex([address, operation, value, fourth, second, third]: [usize; 6]) -> isize {
    let operation = operation as i32;
    let key = |address| address | usize::from(operation & libc::FUTEX_PRIVATE_FLAG == 0);
    // SAFETY: the caller's promise. Only one simulated thread runs at a time.
    let read = || unsafe { (address as *const u32).read_volatile() };
    let timeout = || {
        // SAFETY: the caller's promise.
        let time = unsafe { (fourth as *const libc::timespec).as_ref() }?;
        Some(
            (time.tv_sec as Nanos)
                .saturating_mul(1_000_000_000)
                .saturating_add(time.tv_nsec as Nanos),
        )
    };
    let wake =
        |address, count: usize, bitset| with(|machine| machine.wake(key(address), count, bitset));
    cpu::reach(KERNEL_SPACE | key(address) << 6, Access::Update);

    let count = match operation & libc::FUTEX_CMD_MASK {
        command @ (libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET) => {
            cpu::reach(address, Access::Load);
            if read() != value as u32 {
                return -libc::EAGAIN as isize;
            }
            return match command {
                libc::FUTEX_WAIT => {
                    sleep(key(address), !0, timeout().map(|span| span.saturating_add(cpu::now())))
                }
                _ => sleep(key(address), third as u32, timeout()),
            };
        }
        libc::FUTEX_WAKE => wake(address, value.max(1), !0),
        libc::FUTEX_WAKE_BITSET => wake(address, value.max(1), third as u32),
        libc::FUTEX_CMP_REQUEUE if read() != third as u32 => return -libc::EAGAIN as isize,
        libc::FUTEX_REQUEUE | libc::FUTEX_CMP_REQUEUE => {
            wake(address, value, !0)
                + with(|machine| machine.requeue(key(address), key(second), fourth))
        }
        libc::FUTEX_WAKE_OP => {
            cpu::reach(second, Access::Update);
            // SAFETY: the caller's promise.
            let wakes_second = operate(unsafe { &mut *(second as *mut u32) }, third as i32);
            wake(address, value.max(1), !0)
                + if wakes_second { wake(second, fourth.max(1), !0) } else { 0 }
        }
        command @ (libc::FUTEX_LOCK_PI
        | libc::FUTEX_LOCK_PI2
        | libc::FUTEX_TRYLOCK_PI
        | libc::FUTEX_UNLOCK_PI) => {
            cpu::reach(address, Access::Update);
            let is_done = with(|machine| {
                // SAFETY: the caller's promise.
                let word = unsafe { &mut *(address as *mut u32) };
                match command {
                    libc::FUTEX_UNLOCK_PI => machine.unlock_pi(word, key(address)),
                    _ => machine.try_lock_pi(word, key(address)),
                }
            });
            return match command {
                _ if is_done => 0,
                libc::FUTEX_UNLOCK_PI => -libc::EPERM as isize,
                libc::FUTEX_TRYLOCK_PI => -libc::EAGAIN as isize,
                _ => sleep(key(address), !0, timeout()),
            };
        }
        command => panic!("the simulator has no futex operation {command}"),
    };
    count as isize
}

fn sleep(key: usize, bitset: u32, deadline: Option<Nanos>) -> isize {
    if deadline.is_some_and(|deadline| deadline <= cpu::now()) {
        return -libc::ETIMEDOUT as isize;
    }
    // A word on the sleeper's own stack makes a mere pause, through which it keeps any wake-up.
    let is_pause = key.abs_diff((&raw const key).addr()) < 16 << 10;
    with(|machine| {
        if !is_pause {
            let status = &mut machine.me().status;
            (status.woken_at, status.slept_on) = (None, key);
        }
        machine.join_queue(key, machine.current, bitset);
        machine.block(deadline);
    });
    cpu::suspend(Suspension::Waiting);
    -with(|machine| machine.me().outcome) as isize
}

/// Applies the operation that `FUTEX_WAKE_OP` encodes, and returns the result of its comparison.
fn operate(word: &mut u32, code: i32) -> bool {
    let (old, argument, other) = (*word as i32, code << 8 >> 20, code << 20 >> 20);
    let argument = if code < 0 { 1 << (argument & 31) } else { argument };
    *word = match code >> 28 & 7 {
        libc::FUTEX_OP_SET => argument,
        libc::FUTEX_OP_ADD => old.wrapping_add(argument),
        libc::FUTEX_OP_OR => old | argument,
        libc::FUTEX_OP_ANDN => old & !argument,
        _ => old ^ argument,
    } as u32;
    match code >> 24 & 15 {
        libc::FUTEX_OP_CMP_EQ => old == other,
        libc::FUTEX_OP_CMP_NE => old != other,
        libc::FUTEX_OP_CMP_LT => old < other,
        libc::FUTEX_OP_CMP_LE => old <= other,
        libc::FUTEX_OP_CMP_GT => old > other,
        _ => old >= other,
    }
}
