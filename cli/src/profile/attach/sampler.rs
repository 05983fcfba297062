//! One look at every thread of the process.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use parkline_trace::Kind;

use super::places::{self, Place, Places};
use super::target::{Call, Probe, Target};
use super::unwind;
use super::wait::{Awaited, Sleep};
use crate::procfs::{self, Status};
use crate::profile::code::Code;
use crate::profile::report::{HolderState, HoldingThread, LockName};
use crate::profile::stack::{Hex, Stack};

const MAX_CALLS: usize = 64;
/// How long the list of mappings is trusted, unless a thread is found outside it.
const MAPS_LIFE: Duration = Duration::from_secs(1);
/// A thread's status is slow to read, and is read at one look in this many.
const STATUS_LIFE: u32 = 16;
/// The files of this many threads stay open.
const KEPT_THREADS: usize = 200;
const MAX_REMEMBERED: usize = 100_000;

pub struct Thread {
    pub status: Status,
    pub wait: Option<Wait>,
    /// The call that it is blocked in, if that is no wait on a futex.
    pub call: Option<Call>,
    /// When it was first seen in its present sleep.
    pub since: Instant,
    /// Whether the last look found it in the same sleep.
    pub is_unchanged: bool,
    probe: Probe,
    /// While this stays the same, a sleeping thread is in the same sleep.
    turns: u64,
}

#[derive(Clone)]
pub struct Wait {
    pub sleep: Sleep,
    pub awaited: Awaited,
    pub stack: Stack,
    pub holder: Option<HoldingThread>,
}

pub struct Sampler {
    pub target: Target,
    /// The live threads at the last look.
    pub threads: BTreeMap<u32, Thread>,
    /// From the ids that the process has for its threads to ours.
    ids: HashMap<u32, u32>,
    pub code: Code,
    mapped_at: Option<Instant>,
    looks: u32,
    keeps_files: bool,
    places: Places,
    /// The last whole stack at each stack pointer and program counter.
    remembered: HashMap<(u64, u64), Rc<[Rc<Place>]>>,
}

impl Sampler {
    pub fn new(target: Target, keeps_files: bool) -> Self {
        let (threads, ids, code, places, remembered) = Default::default();
        Self {
            target,
            threads,
            ids,
            code,
            mapped_at: None,
            looks: 0,
            keeps_files,
            places,
            remembered,
        }
    }

    /// Goes on with the program that the process has become. The old one's files stay open.
    pub fn follow(&mut self, target: Target) {
        (self.target, self.mapped_at) = (target, None);
        self.threads.clear();
        self.remembered.clear();
    }

    /// Fails only if permission has been withdrawn.
    pub fn look(&mut self, now: Instant) -> io::Result<()> {
        let mut earlier = std::mem::take(&mut self.threads);
        let tids = self.target.threads();
        if self.mapped_at.is_none_or(|then| now - then > MAPS_LIFE) {
            self.mapped_at = Some(now);
            // The first thread may have exited, and then lists nothing.
            tids.iter().take(2).for_each(|tid| self.code.refresh(*tid));
        }
        self.looks = self.looks.wrapping_add(1);
        for (index, tid) in tids.into_iter().enumerate() {
            if let Some(thread) = self.look_at(
                tid,
                earlier.remove(&tid),
                self.keeps_files && index < KEPT_THREADS,
                now,
            )? {
                self.threads.insert(tid, thread);
            }
        }
        self.ids.retain(|_, tid| self.threads.contains_key(tid));
        self.find_holders();
        Ok(())
    }

    /// `None` if the thread has exited.
    fn look_at(
        &mut self,
        tid: u32,
        before: Option<Thread>,
        keeps_files: bool,
        now: Instant,
    ) -> io::Result<Option<Thread>> {
        let (probe, known, sleep) = match before {
            Some(Thread { probe, status, turns, wait, call, since, .. }) => {
                let sleep = (status.state == 'S').then_some((turns, wait, call, since));
                (probe, Some(status), sleep)
            }
            None => (Probe::new(self.target.pid, tid, keeps_files), None, None),
        };
        let time_slices = probe.time_slices();
        let is_due =
            self.looks.wrapping_add(tid).is_multiple_of(STATUS_LIFE) || time_slices.is_none();
        let known = known.filter(|status| !is_due && "RS".contains(status.state));
        let status = known.or_else(|| procfs::status(tid));
        let Some(mut status) = status.filter(|it| !"ZX".contains(it.state)) else {
            return Ok(None);
        };
        self.ids.insert(status.own_tid, tid);
        let turns = time_slices.unwrap_or(status.switches);
        if let Some((_, wait, call, since)) =
            sleep.filter(|it| it.0 == turns && status.state == 'S')
        {
            return Ok(Some(Thread {
                status,
                wait,
                call,
                since,
                is_unchanged: true,
                probe,
                turns,
            }));
        }
        let call = if "Tt".contains(status.state) { None } else { probe.call()? };
        if "RS".contains(status.state) {
            status.state = if call.is_some() { 'S' } else { 'R' };
        }
        let wait = call.and_then(|call| self.wait_of(tid, &probe, &call));
        let call = call.filter(|call| wait.is_none() && !call.is_futex());
        Ok(Some(Thread { status, wait, call, since: now, is_unchanged: false, probe, turns }))
    }

    fn wait_of(&mut self, tid: u32, probe: &Probe, call: &Call) -> Option<Wait> {
        let sleep = Sleep::of(&self.target, tid, call)?;
        let calls = self.calls(tid, probe, call);
        let is_thread = |id| {
            // The first look comes to a joiner before the thread that it joins.
            let is_it = |tid| procfs::status(tid).is_some_and(|it| it.own_tid == id);
            self.ids.contains_key(&id) || id != 0 && self.target.threads().into_iter().any(is_it)
        };
        let awaited = sleep.awaited(&self.target, &calls, is_thread);
        let stack = places::stack(&calls, awaited.own_calls);
        Some(Wait { sleep, awaited, stack, holder: None })
    }

    fn calls(&mut self, tid: u32, probe: &Probe, call: &Call) -> Rc<[Rc<Place>]> {
        if !self.code.contains(call.pc) {
            self.code.refresh(tid);
        }
        let addresses = unwind::stack(&self.target, &mut self.code, call, MAX_CALLS);
        let key = (call.sp, call.pc);
        // A thread that has moved on may have written over its stack while that was read.
        let is_whole = probe.call().is_ok_and(|now| now == Some(*call));
        if let (false, Some(known)) = (is_whole, self.remembered.get(&key)) {
            return known.clone();
        }
        let calls: Rc<[_]> = addresses.iter().map(|it| self.places.at(&self.code, *it)).collect();
        if is_whole && self.remembered.len() < MAX_REMEMBERED {
            self.remembered.insert(key, calls.clone());
        }
        calls
    }

    fn find_holders(&mut self) {
        let mut threads = std::mem::take(&mut self.threads);
        let waits = threads.iter().filter_map(|(tid, it)| Some((*tid, it, it.wait.as_ref()?)));
        let mut known = HashMap::new();
        let holders = waits.map(|(tid, thread, wait)| {
            let read = || wait.awaited.holder(&self.target, &wait.sleep);
            let id = *known.entry(wait.awaited.address).or_insert_with(read);
            // A waiter that has only just gone to sleep may since have got the lock itself.
            let id = id.filter(|id| *id != thread.status.own_tid || thread.is_unchanged);
            (tid, id.and_then(|id| self.identify(id, wait, thread, &threads)))
        });
        for (tid, holder) in holders.collect::<Vec<_>>() {
            if let Some(wait) = threads.get_mut(&tid).and_then(|it| it.wait.as_mut()) {
                wait.holder = holder;
            }
        }
        self.threads = threads;
    }

    fn identify(
        &self,
        id: u32,
        wait: &Wait,
        waiter: &Thread,
        threads: &BTreeMap<u32, Thread>,
    ) -> Option<HoldingThread> {
        if let Some((tid, thread)) = self.ids.get(&id).and_then(|tid| threads.get_key_value(tid)) {
            let state = if thread.status.state == 'R' {
                HolderState::Running
            } else {
                HolderState::Blocked
            };
            return Some(HoldingThread { tid: *tid, name: thread.status.name.clone(), state });
        }
        // Only in our own pid namespace does the id mean anything to us.
        let is_our_namespace = self.ids.get(&waiter.status.own_tid) == Some(&waiter.status.own_tid);
        let status = procfs::status(id).filter(|_| is_our_namespace);
        let state = match &status {
            Some(status) if "ZX".contains(status.state) => HolderState::Exited,
            // It started during this look.
            Some(status) if status.process == self.target.pid => return None,
            Some(_) => HolderState::OtherProcess,
            None if is_our_namespace || wait.sleep.is_private && waiter.is_unchanged => {
                HolderState::Exited
            }
            None => return None,
        };
        Some(HoldingThread { tid: id, name: status.map(|it| it.name).unwrap_or_default(), state })
    }

    pub fn stack(&mut self, tid: u32, call: &Call) -> Stack {
        places::stack(&self.calls(tid, &Probe::new(self.target.pid, tid, false), call), 0)
    }

    /// Where each of the blocked holders is.
    pub fn holders_stacks(&mut self) -> HashMap<u32, Stack> {
        let waits = self.threads.values().filter_map(|it| it.wait.as_ref());
        let holders = waits.filter(|it| it.awaited.kind != Kind::Thread).flat_map(|it| &it.holder);
        let blocked = holders.filter(|it| it.state == HolderState::Blocked).map(|it| it.tid);
        let stacks = blocked.collect::<HashSet<_>>().into_iter().filter_map(|tid| {
            if let Some(wait) = &self.threads.get(&tid)?.wait {
                return Some((tid, wait.stack.clone()));
            }
            let call = Probe::new(self.target.pid, tid, false).call().ok()??;
            Some((tid, self.stack(tid, &call)))
        });
        stacks.collect()
    }

    pub fn name(&self, wait: &Wait) -> LockName {
        let Awaited { kind, address, .. } = wait.awaited;
        let name = match &wait.holder {
            Some(joined) if kind == Kind::Thread => {
                Some(format!("{} ({})", joined.tid, joined.name))
            }
            _ => places::variable(&self.code, kind, address),
        };
        LockName { kind: kind.into(), name, address: Hex(address), pid: self.target.pid }
    }
}
