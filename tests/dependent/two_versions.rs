//! A program that depends on two versions of the crate. `.ci/steps/80-cargo` builds it.

static OURS: parkline::Mutex<u32> = parkline::Mutex::new(0);
static THEIRS: other::RwLock<u32> = other::RwLock::new(0);

unsafe extern "C" {
    fn parkline_mutex_trylock(mutex: *mut [u64; 8]) -> i32;
}

fn main() {
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                for _ in 0..10_000 {
                    *OURS.lock() += 1;
                    *THEIRS.write() += 1;
                }
            });
        }
    });
    assert_eq!((*OURS.lock(), *THEIRS.read()), (40_000, 40_000));

    let mut mutex = [0; 8];
    // SAFETY: zeroes are a free mutex, and there is room for one.
    let results = [(); 2].map(|()| unsafe { parkline_mutex_trylock(&mut mutex) });
    assert!(results[0] == 0 && results[1] != 0);
}
