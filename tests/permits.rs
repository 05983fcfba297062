//! Owned permits: the Rust API, the file's layout and the reader.
#![cfg(not(loom))]

mod support;

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};
use parkline::permits::{Error, MAX_NAME_LENGTH, MAX_PERMITS, OpenOptions, Permits};
use parkline::sys::shm;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

/// Three permits: one free, one abandoned, and one held by holder 7, whose process 4242 has gone.
const VERSION_1: &[u8] = include_bytes!("samples/permits-v1.bin");

/// The start of a file that had three permits and now has two. The first is free, and the third is
/// held by a holder that has gone, as has the one waiter. Zeroes follow.
const VERSION_2: &[u8] = include_bytes!("samples/permits-v2.bin");
const VERSION_2_SIZE: usize = 819_328;

/// A name of the test's own, removed on drop.
struct Name(String);

impl Name {
    fn new(test: &str) -> Self {
        Self(format!("parkline-test-{test}-{}", std::process::id()))
    }

    fn file(&self) -> PathBuf {
        format!("/dev/shm/parkline-permits.{}", self.0).into()
    }

    fn open_with(&self, bytes: &[u8]) -> Result<Permits, Error> {
        fs::write(self.file(), bytes).unwrap();
        Permits::open(&self.0)
    }
}

impl Drop for Name {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.file());
    }
}

#[test]
fn guards_give_permits_back_and_status_shows_who_holds_and_waits() {
    let (_watchdog, name) = (support::watchdog(), Name::new("guards"));
    let permits = Permits::open_or_create(&name.0, 2).unwrap();
    let (first, second) = (permits.acquire().unwrap(), permits.try_acquire().unwrap().unwrap());
    assert_eq!([first.index(), second.index()], [0, 1]);
    assert!(permits.try_acquire().unwrap().is_none());
    assert!(permits.acquire_timeout(Duration::from_millis(5)).unwrap().is_none());
    std::thread::scope(|scope| {
        let waiter = scope.spawn(|| permits.acquire().unwrap().previous_holder_died());
        while permits.status().unwrap().waiters != 1 {
            std::thread::yield_now();
        }
        second.abandon();
        assert!(waiter.join().unwrap());
    });
    let status = permits.status().unwrap();
    assert_eq!((status.available, status.waiters, status.held.len()), (1, 0, 1));
    assert_eq!((status.held[0].index, status.held[0].pid), (0, std::process::id()));
    assert!(!permits.acquire().unwrap().previous_holder_died());
}

#[test]
fn threads_with_shared_and_separate_handles_never_share_a_permit() {
    let (_watchdog, name) = (support::watchdog(), Name::new("threads"));
    let shared = Permits::open_or_create(&name.0, 2).unwrap();
    let inside = [const { AtomicBool::new(false) }; 2];
    let work = |permits: &Permits| {
        for turn in 0..5_000 {
            let permit = permits.acquire().unwrap();
            let place = &inside[permit.index() as usize];
            assert!(!permit.previous_holder_died() && !place.swap(true, SeqCst));
            if turn % 100 == 0 {
                std::thread::yield_now();
            }
            place.store(false, SeqCst);
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| work(&shared));
            scope.spawn(|| work(&Permits::open(&name.0).unwrap()));
        }
    });
    assert_eq!(shared.status().unwrap().available, 2);
}

#[test]
fn a_guard_dropped_in_a_forked_child_releases_nothing() {
    let (_watchdog, name) = (support::watchdog(), Name::new("fork"));
    let permits = Permits::open_or_create(&name.0, 1).unwrap();
    let permit = permits.acquire().unwrap();
    // SAFETY: the child takes no lock and allocates nothing.
    match unsafe { fork() }.unwrap() {
        ForkResult::Child => {
            drop(permit);
            // SAFETY: ends the child.
            unsafe { libc::_exit(0) }
        }
        ForkResult::Parent { child } => {
            assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 0)));
            assert!(permits.try_acquire().unwrap().is_none());
        }
    }
}

#[test]
fn a_new_file_is_private_and_has_the_documented_bytes() {
    let name = Name::new("layout");
    let permits = Permits::open_or_create(&name.0, 2).unwrap();
    let _held = permits.acquire().unwrap();
    permits.acquire().unwrap().abandon();
    let namespace = fs::metadata("/proc/self/ns/pid").unwrap().ino() - 0xefff_fff0;
    let holder = 1 << 42 | namespace << 22 | u64::from(std::process::id());
    let expected = [
        &b"PKPERMIT\x02\0\0\0\x02\0\x02\0"[..],
        &1u32.to_le_bytes(),
        &[0; 44],
        &1u64.to_le_bytes(),
        &[0; 20],
        &(namespace as u32).to_le_bytes(),
        &[0; 32],
        &holder.to_le_bytes(),
        &1u64.to_le_bytes(),
    ];
    let bytes = fs::read(name.file()).unwrap();
    assert_eq!((&bytes[..144], bytes.len()), (&expected.concat()[..], VERSION_2_SIZE));
    assert!(fs::metadata(name.file()).unwrap().blocks() * 512 <= 64 << 10);
    assert_eq!(fs::metadata(name.file()).unwrap().mode() & 0o777, 0o600);
}

#[test]
fn a_stored_version_1_file_is_converted_whole_even_after_a_kill_half_way() {
    for length in [VERSION_1.len(), VERSION_2_SIZE] {
        let (name, mut bytes) = (Name::new("sample"), VERSION_1.to_vec());
        bytes.resize(length, 0);
        fs::write(name.file(), bytes).unwrap();
        fs::set_permissions(name.file(), Permissions::from_mode(0o640)).unwrap();
        let (before, permits) =
            (fs::metadata(name.file()).unwrap(), Permits::open(&name.0).unwrap());
        let taken = [(); 3].map(|()| permits.try_acquire().unwrap().unwrap());
        let told = taken.each_ref().map(|permit| (permit.index(), permit.previous_holder_died()));
        assert_eq!(told, [(1, true), (2, true), (0, false)]);
        let after = fs::metadata(name.file()).unwrap();
        assert_eq!((after.ino(), after.mode(), permits.count()), (before.ino(), before.mode(), 3));
        assert_eq!((fs::read(name.file()).unwrap()[8], after.len()), (2, VERSION_2_SIZE as u64));
    }
}

#[test]
fn a_file_of_version_1_is_left_alone_while_an_older_release_has_it() {
    let name = Name::new("kept");
    fs::write(name.file(), VERSION_1).unwrap();
    let path = shm::Path::new("parkline-permits.", name.0.as_bytes()).unwrap();
    let older = shm::open(&path).unwrap();
    older.lock_byte(7 << 22 | 4242).unwrap();
    assert!(matches!(Permits::open(&name.0), Err(Error::OlderVersion)));
    assert_eq!(fs::read(name.file()).unwrap(), VERSION_1);
}

#[test]
fn a_heavy_waiter_is_not_overtaken_and_fails_if_a_resize_leaves_it_too_heavy() {
    let (_watchdog, name) = (support::watchdog(), Name::new("weights"));
    let permits = Permits::open_or_create(&name.0, 4).unwrap();
    let is_refused = |weight| matches!(permits.acquire_many(weight), Err(Error::BadWeight { .. }));
    let await_a_waiter = || {
        while permits.status().unwrap().waiters != 1 {
            std::thread::yield_now();
        }
    };
    assert!(is_refused(0) && is_refused(5) && is_refused(u32::MAX));
    std::thread::scope(|scope| {
        let light = permits.acquire_many(2).unwrap();
        let heavy = scope.spawn(|| permits.acquire_many(3).unwrap());
        await_a_waiter();
        assert!(permits.try_acquire().unwrap().is_none() && permits.available().unwrap() == 2);
        drop(light);
        let heavy = heavy.join().unwrap();
        assert_eq!((heavy.indices().len(), permits.available().unwrap()), (3, 1));
        let too_heavy = scope.spawn(|| is_refused(4));
        await_a_waiter();
        permits.resize(3).unwrap();
        assert!(too_heavy.join().unwrap());
    });
}

#[test]
fn holders_count_through_deletions_but_not_through_an_unlink() {
    let (_watchdog, name) = (support::watchdog(), Name::new("deleted"));
    let old = Permits::open_or_create(&name.0, 3).unwrap();
    let held = old.acquire_many(2).unwrap();
    for _ in 0..2 {
        fs::remove_file(name.file()).unwrap();
        let onlooker = Permits::open(&name.0).unwrap();
        assert!(onlooker.available().unwrap() == 1 && !name.file().exists());
        let new = Permits::open_or_create(&name.0, 3).unwrap();
        let last = new.try_acquire().unwrap().unwrap();
        assert_eq!(last.index(), 2);
        assert!([&old, &new, &onlooker].iter().all(|it| it.try_acquire().unwrap().is_none()));
    }
    drop(held);
    let all = old.acquire_many(3).unwrap();
    Permits::unlink(&name.0).unwrap();
    assert!(old.try_acquire().unwrap().is_none() && Permits::open(&name.0).is_err());
    assert_eq!(Permits::open_or_create(&name.0, 3).unwrap().available().unwrap(), 3);
    drop(all);
}

fn version_2() -> Vec<u8> {
    let mut bytes = VERSION_2.to_vec();
    bytes.resize(VERSION_2_SIZE, 0);
    bytes
}

#[test]
fn a_stored_version_2_file_works() {
    let name = Name::new("sample-2");
    let permits = name.open_with(&version_2()).unwrap();
    let status = permits.status().unwrap();
    assert_eq!(
        (permits.count(), status.available, status.held.len(), status.queue.len()),
        (2, 2, 0, 0)
    );
    permits.resize(3).unwrap();
    let taken = [(); 3].map(|()| permits.try_acquire().unwrap().unwrap());
    let told = taken.each_ref().map(|permit| (permit.index(), permit.previous_holder_died()));
    assert_eq!(told, [(1, true), (2, true), (0, false)]);
}

#[test]
fn a_damaged_queue_neither_hangs_nor_adds_permits() {
    let (_watchdog, name) = (support::watchdog(), Name::new("damage"));
    let offset = prop_oneof![64..152usize, 8320..8392usize, 32_896..32_992usize];
    let config = Config {
        cases: 100,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let outcome = TestRunner::new(config).run(&vec((offset, any::<u8>()), 0..64), |damage| {
        let mut bytes = version_2();
        damage.into_iter().for_each(|(offset, byte)| bytes[offset] = byte);
        let permits = name.open_with(&bytes).unwrap();
        let _taken = [(); 2].map(|()| permits.acquire().unwrap());
        prop_assert!(permits.acquire_timeout(Duration::from_millis(1)).unwrap().is_none());
        prop_assert_eq!(permits.status().unwrap().held.len(), 2);
        Ok(())
    });
    outcome.unwrap();
}

#[test]
fn a_resize_lets_waiters_in_and_never_takes_a_permit_away() {
    let (_watchdog, name) = (support::watchdog(), Name::new("resize"));
    let permits = Permits::open_or_create(&name.0, 1).unwrap();
    let first = permits.acquire().unwrap();
    let [second, third] = std::thread::scope(|scope| {
        let waiters = [(); 2].map(|()| scope.spawn(|| permits.acquire().unwrap()));
        while permits.status().unwrap().queue.len() != 2 {
            std::thread::yield_now();
        }
        Permits::open(&name.0).unwrap().resize(3).unwrap();
        waiters.map(|waiter| waiter.join().unwrap())
    });
    permits.resize(2).unwrap();
    drop(first);
    assert!(permits.try_acquire().unwrap().is_none(), "two are held, though permit 0 is free");
    drop(second);
    assert!(permits.try_acquire().unwrap().unwrap().index() < 2 && !permits.is_idle().unwrap());
    drop(third);
    assert!(permits.is_idle().unwrap() && permits.available().unwrap() == 2);
    assert!(matches!(permits.resize(0), Err(Error::BadCount(0))));
}

#[test]
fn a_serial_number_that_comes_round_is_not_given_to_a_second_living_holder() {
    use std::os::unix::fs::FileExt;
    let name = Name::new("serial");
    let first = Permits::open_or_create(&name.0, 2).unwrap();
    let _held = first.acquire().unwrap();
    let file = fs::File::options().write(true).open(name.file()).unwrap();
    file.write_all_at(&((1u64 << 20) - 1).to_le_bytes(), 64).unwrap();
    drop(Permits::open(&name.0).unwrap());
    assert_eq!(first.available().unwrap(), 1);
}

#[test]
fn a_bad_file_is_named_as_such_and_left_alone() {
    let name = Name::new("bad");
    let patched =
        |offset: usize, byte| [&VERSION_1[..offset], &[byte], &VERSION_1[offset + 1..]].concat();
    let cases = [
        (Vec::new(), "it is empty"),
        (VERSION_1[..5].into(), "cut short"),
        (VERSION_1[..151].into(), "cut short"),
        ([VERSION_1, &[0]].concat(), "too long"),
        (patched(0, b'x'), "magic number"),
        (patched(8, 0), "version is 0"),
        (patched(8, 2), "cut short"),
        (patched(8, 3), "newer version 3"),
        (patched(12, 0), "out of range"),
        (patched(15, 0xff), "out of range"),
    ];
    for (bytes, cause) in cases {
        fs::write(name.file(), &bytes).unwrap();
        let message = Permits::open_or_create(&name.0, 3).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
        assert_eq!(fs::read(name.file()).unwrap(), bytes);
    }

    let (link, target) = (Name::new("link"), Name::new("target"));
    symlink(target.file(), link.file()).unwrap();
    assert!(Permits::open_or_create(&link.0, 1).unwrap_err().to_string().contains("symbolic link"));
    assert!(!target.file().exists());
    nix::unistd::mkfifo(&target.file(), nix::sys::stat::Mode::S_IRWXU).unwrap();
    assert!(Permits::open(&target.0).unwrap_err().to_string().contains("not a regular file"));
}

#[test]
fn names_and_counts_work_up_to_their_limits() {
    let name = Name(format!("{:.<MAX_NAME_LENGTH$}", Name::new("limits").0));
    let open = |name: &str, count| OpenOptions::new().create(count).open(name);
    assert!(matches!(open(&format!("{}x", name.0), 1), Err(Error::NameTooLong)));
    assert!(matches!(open("a\0b", 1), Err(Error::BadName)));
    assert!(matches!(open(&name.0, MAX_PERMITS + 1), Err(Error::BadCount(_))));
    assert_eq!(open(&format!("/{}", name.0), MAX_PERMITS).unwrap().count(), MAX_PERMITS);
    let mismatch = open(&name.0, 1).unwrap_err();
    assert!(matches!(mismatch, Error::CountMismatch { existing: MAX_PERMITS, requested: 1 }));
}

/// Noise, and sound files that are then cut, extended and overwritten.
fn any_file() -> impl Strategy<Value = Vec<u8>> {
    let size = prop_oneof![3 => Just(VERSION_1.len()), 1 => 0..200usize];
    let damage = vec((0..VERSION_1.len(), any::<u8>()), 0..24);
    let damaged = (damage, size).prop_map(|(damage, size)| {
        let mut bytes = VERSION_1.to_vec();
        damage.into_iter().for_each(|(offset, byte)| bytes[offset] = byte);
        bytes.resize(size, 0xff);
        bytes
    });
    prop_oneof![1 => vec(any::<u8>(), 0..300), 5 => damaged]
}

#[test]
fn any_file_is_refused_untouched_or_gives_exactly_its_permits() {
    let (_watchdog, name) = (support::watchdog(), Name::new("property"));
    let config = Config {
        cases: 3_000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let outcome = TestRunner::new(config).run(&any_file(), |bytes| {
        let count =
            bytes.get(12..16).map_or(0, |field| u32::from_le_bytes(field.try_into().unwrap()));
        let sound = bytes.starts_with(&VERSION_1[..12])
            && count > 0
            && bytes.len() == 128 + 8 * count as usize;
        match name.open_with(&bytes) {
            Ok(permits) => {
                let taken: Vec<_> = std::iter::from_fn(|| permits.try_acquire().unwrap()).collect();
                prop_assert!(sound && taken.len() == count as usize);
            }
            Err(error) => {
                prop_assert!(!sound && matches!(error, Error::BadFile(_) | Error::NewerVersion(_)));
                prop_assert_eq!(fs::read(name.file()).unwrap(), bytes);
            }
        }
        Ok(())
    });
    outcome.unwrap();
}
