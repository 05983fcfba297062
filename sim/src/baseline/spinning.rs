//! Two locks that never sleep, whose behaviour on many cores is well known.

use crate::arch::{AtomicU32, Ordering::Relaxed, pause};
use crate::locks::Lock;
use crate::machine::{cpu, share};

/// Every waiter swaps the one word, without backing off.
#[derive(Default)]
pub struct TestAndSet(AtomicU32);

impl Lock for TestAndSet {
    fn lock(&self) {
        while !self.try_lock() {
            pause();
        }
    }

    fn try_lock(&self) -> bool {
        self.0.swap(1, Relaxed) == 0
    }

    fn unlock(&self) {
        self.0.store(0, Relaxed);
    }

    fn is_held(&self) -> bool {
        self.0.load(Relaxed) != 0
    }
}

/// Mellor-Crummey and Scott's queue lock: each waiter polls a line of its own. Links are thread ids.
pub struct Mcs {
    tail: &'static AtomicU32,
    nodes: Vec<&'static Node>,
}

#[derive(Default)]
struct Node {
    next: AtomicU32,
    must_wait: AtomicU32,
}

impl Mcs {
    /// For the first `threads` threads of the simulation.
    pub fn new(threads: usize) -> Self {
        let nodes = (0..=threads).map(|_| share(Node::default())).collect();
        Self { tail: share(AtomicU32::new(0)), nodes }
    }

    fn own_node(&self) -> (u32, &Node) {
        (cpu::id() as u32, self.nodes[cpu::id()])
    }
}

impl Lock for Mcs {
    fn lock(&self) {
        let (id, node) = self.own_node();
        node.next.store(0, Relaxed);
        node.must_wait.store(1, Relaxed);
        let ahead = self.tail.swap(id, Relaxed);
        if ahead != 0 {
            self.nodes[ahead as usize].next.store(id, Relaxed);
            while node.must_wait.load(Relaxed) != 0 {
                pause();
            }
        }
    }

    fn try_lock(&self) -> bool {
        let (id, node) = self.own_node();
        node.next.store(0, Relaxed);
        self.tail.compare_exchange(0, id, Relaxed, Relaxed).is_ok()
    }

    fn unlock(&self) {
        let (id, node) = self.own_node();
        if node.next.load(Relaxed) == 0
            && self.tail.compare_exchange(id, 0, Relaxed, Relaxed).is_ok()
        {
            return;
        }
        loop {
            match node.next.load(Relaxed) {
                0 => pause(),
                next => return self.nodes[next as usize].must_wait.store(0, Relaxed),
            }
        }
    }

    fn is_held(&self) -> bool {
        self.tail.load(Relaxed) != 0
    }
}
