//! The bounded buffer, private and process-shared.

use std::rc::Rc;

use parkline::classic::raw::ring::{Patience, Ring};
use parkline::sys::Errno;
use parkline::sys::cancel::Cancel::Never;
use parkline::sys::model::{Timing, check, deadline};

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
            assert_eq!(buffer.0.count(), Ok(0));
            body(&buffer);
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
