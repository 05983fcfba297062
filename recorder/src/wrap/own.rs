//! What parkline's own locks tell of themselves, however the program has linked them.

use core::sync::atomic::Ordering::Relaxed;

use parkline::sys::clock;
use parkline::sys::observer::{Event, HAS_DEADLINE, IS_SHARED};
use parkline_trace::{Claim, Key, Kind};

use crate::object::Object;
use crate::recorder::{Recorder, Wait};
use crate::unwind::Caller;
use crate::wakeups;

fn observe(recorder: Recorder, event: Event, address: usize, detail: usize, caller: Caller) {
    let Recorder { trace, thread } = recorder;
    let is_on_word = matches!(event, Event::Sleeping | Event::Slept | Event::Waking);
    let kind = if is_on_word { Kind::Futex } else { Kind::Mutex };
    let object = Object::new(kind, address as *const u8, detail & IS_SHARED != 0);
    let (key, has_deadline) = (recorder.key(object), detail & HAS_DEADLINE != 0);
    let (claim, awaited) =
        (Claim::new(key, false), thread.wait.start().map(|_| Key(thread.wait.key.load(Relaxed))));
    match event {
        Event::Locked => {
            let site = caller.frame().outer(detail, trace, &thread.scratch).pc;
            recorder.hold(object, claim, site as u64);
        }
        Event::Unlocking => _ = recorder.releasing(object, caller),
        // The sleeps inside a wait for a mutex are part of that.
        Event::Sleeping if awaited.is_some_and(|key| key.kind() == Kind::Mutex) => {}
        Event::AwaitingMutex | Event::Sleeping => {
            let needs = (!has_deadline).then_some((claim, address));
            recorder.begin_wait(Wait { object, needs, has_deadline }, caller);
        }
        Event::AwaitedMutex | Event::Slept if awaited == Some(key) => {
            let (now, mark) = (clock::now(), u64::from(detail as u32));
            trace.header.advance(now);
            recorder.correct_stack(caller, now);
            let span = trace.end_wait(thread, now, !is_on_word && detail == 0);
            if is_on_word {
                wakeups::waited(recorder, key, now, span, mark, mark);
            }
        }
        Event::AwaitedMutex | Event::Slept => {}
        Event::Waking => wakeups::waking(object, caller),
    }
}

wrap! {
    fn parkline_observe_1(caller; event: Event, address: usize, detail: usize) {
        if let Some(recorder) = Recorder::current() {
            observe(recorder, event, address, detail, caller);
        }
        0
    }
}
