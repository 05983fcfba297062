//! Idle workers that share a receiver behind a mutex, and one lock that is contended.

use std::sync::{Mutex, mpsc};
use std::thread::{scope, sleep};
use std::time::Duration;

static CACHE: Mutex<()> = Mutex::new(());

#[inline(never)]
fn refresh() {
    let _guard = CACHE.lock();
    sleep(Duration::from_millis(10));
}

#[inline(never)]
fn next_job(jobs: &Mutex<mpsc::Receiver<()>>) -> bool {
    jobs.lock().unwrap().recv().is_ok()
}

fn main() {
    let (sender, jobs) = mpsc::channel();
    let jobs = &Mutex::new(jobs);
    scope(move |scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                while next_job(jobs) {
                    refresh();
                }
            });
        }
        for _ in 0..8 {
            (0..3).for_each(|_| sender.send(()).unwrap());
            sleep(Duration::from_millis(60));
        }
    });
}
