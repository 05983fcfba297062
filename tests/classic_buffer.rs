//! The bounded buffer from Rust.
#![cfg(not(loom))]

mod support;

use std::sync::Arc;
use std::time::Duration;

use parkline::classic::BufferError::{Closed, TimedOut, WouldBlock};
use parkline::classic::{BoundedBuffer, PutError};

#[test]
fn a_refused_item_comes_back_and_the_rest_drop_with_the_buffer() {
    let _watchdog = support::watchdog();
    let (buffer, item) = (BoundedBuffer::<_, 1>::new(), Arc::new(()));
    assert_eq!(buffer.take_timeout(Duration::from_millis(1)), Err(TimedOut));
    buffer.put(item.clone()).unwrap();
    let refused = |reason| Err(PutError { item: item.clone(), reason });
    assert_eq!(buffer.try_put(item.clone()), refused(WouldBlock));
    assert_eq!(buffer.put_timeout(item.clone(), Duration::ZERO), refused(TimedOut));
    buffer.close();
    assert_eq!(buffer.put(item.clone()), refused(Closed));
    assert_eq!((buffer.len(), Arc::strong_count(&item)), (1, 2));
    drop(buffer);
    assert_eq!(Arc::strong_count(&item), 1);
}

#[test]
fn a_shared_buffer_carries_items_from_another_process_in_order() {
    type Shared = BoundedBuffer<u32, 4>;
    let _watchdog = support::watchdog();
    let (access, kind) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
    // SAFETY: the mapping is fresh and never unmapped; the child only uses the buffer and exits.
    unsafe {
        let memory = libc::mmap(std::ptr::null_mut(), size_of::<Shared>(), access, kind, -1, 0);
        memory.cast::<Shared>().write(Shared::new_shared());
        let (buffer, child) = (&*memory.cast::<Shared>(), libc::fork());
        if child == 0 {
            let _ = (0..500).try_for_each(|item| buffer.put(item));
            buffer.close();
            libc::_exit(0);
        }
        assert!(std::iter::from_fn(|| buffer.take().ok()).eq(0..500));
        assert_eq!(libc::waitpid(child, &mut 0, 0), child);
    }
}
