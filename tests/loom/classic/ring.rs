//! The bounded buffer, private and process-shared.

use std::rc::Rc;

use parkline::classic::raw::ring::{Patience, Ring};
use parkline::sys::Errno;
use parkline::sys::cancel::Cancel::Never;
use parkline::sys::model::{Timing, check, deadline, rescues};

use super::beside;
use crate::support::Counter;

const FOR_EVER: Patience = Patience::Until(None, Never);

/// One slot, so that the cursors wrap at the second item. The nth item is the number n.
struct Buffer(Ring, Counter);

impl Buffer {
    fn put(&self) -> Result<(), Errno> {
        self.0.put(FOR_EVER, |_| self.1.add())
    }

    fn take(&self, patience: Patience) -> Result<u32, Errno> {
        let mut item = 0;
        self.0.take(patience, |_| item = self.1.get()).map(|()| item)
    }
}

fn check_both(preemptions: usize, body: fn(&Rc<Buffer>)) {
    for ring in [Ring::private, Ring::shared] {
        check(preemptions, Timing::default(), move || {
            let buffer = Rc::new(Buffer(ring(1), Counter::default()));
            assert_eq!(buffer.0.count(), 0);
            body(&buffer);
            assert_eq!(rescues(), 0);
        });
    }
}

#[test]
fn items_arrive_once_and_in_order() {
    check_both(1, |buffer| {
        let producer = beside(buffer, |buffer| buffer.put().and(buffer.put()));
        assert_eq!([buffer.take(FOR_EVER), buffer.take(FOR_EVER)], [Ok(1), Ok(2)]);
        producer.join().unwrap();
    });
}

#[test]
fn a_put_that_races_a_close_is_delivered_or_refused() {
    check_both(1, |buffer| {
        let (producer, consumer) =
            (beside(buffer, Buffer::put), beside(buffer, |b| b.take(FOR_EVER)));
        buffer.0.close().unwrap();
        assert_eq!(producer.join(), consumer.join().map(drop));
    });
}

#[test]
fn a_taker_that_times_out_strands_no_item() {
    check_both(1, |buffer| {
        let patient = beside(buffer, |buffer| buffer.take(FOR_EVER));
        let hasty = beside(buffer, |buffer| buffer.take(Patience::Until(Some(deadline()), Never)));
        buffer.put().unwrap();
        if hasty.join().is_ok() {
            buffer.put().unwrap();
        }
        patient.join().unwrap();
    });
}

#[test]
fn a_lock_that_the_kernel_releases_wrongly_admits_no_second_thread() {
    check(2, Timing::default(), || {
        let buffer = Rc::new(Buffer(Ring::shared(2), Counter::default()));
        let rival = beside(&buffer, |buffer| {
            buffer.0.lock().bury_wrongly();
            buffer.put()
        });
        buffer.put().and(rival.join()).unwrap();
        assert_eq!((buffer.0.count(), buffer.1.get()), (2, 2));
    });
}

#[test]
fn try_and_timed_calls_return_while_a_holder_never_runs_again() {
    check_both(1, |buffer| {
        buffer.put().unwrap();
        let _held = buffer.0.lock().lock(None).unwrap();
        let calls = [Patience::None, Patience::Until(Some(deadline()), Never)];
        let takers = calls.map(|patience| beside(buffer, move |buffer| buffer.take(patience)));
        assert_eq!(takers.map(|taker| taker.join()), [Err(libc::EAGAIN), Err(libc::ETIMEDOUT)]);
    });
}
