//! A post that enters the kernel leaves the caller's vector loops right. Linux clears most of SVE's
//! state at each system call, so `scripts/arm64-kernel` builds this for SVE and runs it on Linux.

use std::hint::black_box;
use std::time::Duration;

use parkline::Semaphore;

const BATCHES: usize = 6;
const WIDTH: usize = 512;

static FINISHED: Semaphore = Semaphore::new(0);

/// The compiler keeps `floor`, `scale` and a predicate in vector registers across the posts.
#[inline(never)]
fn clamp_and_scale(batches: &mut [Vec<i32>], floor: i32, scale: i32) {
    for batch in batches {
        for value in batch.iter_mut() {
            if *value != 0 {
                *value = (*value).max(floor).wrapping_mul(scale);
            }
        }
        let _ = FINISHED.post();
    }
}

fn main() {
    #[cfg(target_arch = "aarch64")]
    assert!(cfg!(target_feature = "sve"), "built without SVE");
    // With these asleep, each post makes a system call.
    for _ in 0..BATCHES {
        std::thread::spawn(|| FINISHED.wait());
    }
    std::thread::sleep(Duration::from_millis(300));
    let mut batches = vec![vec![2; black_box(WIDTH)]; black_box(BATCHES)];
    clamp_and_scale(&mut batches, black_box(4), black_box(5));
    assert_eq!(batches.concat().iter().filter(|&&value| value != 20).count(), 0, "wrong results");
}
