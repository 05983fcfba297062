//! Putting parkline in libc's place in the loader's search order.
//!
//! A preload only comes early in that order. A search can pass it by (`dlvsym`, `RTLD_NEXT` from a
//! later library, libc's own handle, `RTLD_DEEPBIND`), and it hides the wrappers that come after
//! it. So this rewrites two symbol tables, in this process's memory:
//!
//! | Symbol | Then leads to |
//! |---|---|
//! | libc's, of any version | parkline's function |
//! | This library's, if a later one wraps the function | That wrapper, which finds libc's symbol next |
//!
//! It costs a private copy of some of libc's pages, so it waits until a search could need it.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicUsize, fence};

use parkline::raw::once::Once;
use parkline::sys::elf::{self, Name, Object, Symbol};

use super::objects::{is_glibc, is_this_library, up_to_glibc};
use super::unprotect::{Refused, while_writable};

/// Also in build.rs, and in the names of Valgrind's wrappers.
const SONAME: &str = "libparkline_preload.so";
/// Room for this library's dynamic symbols, imports included.
const MAX_SYMBOLS: usize = 320;

/// What the tables said before they were rewritten, by the index of this library's symbol.
struct Saved {
    ours: AtomicUsize,
    libc: AtomicUsize,
}

static SAVED: [Saved; MAX_SYMBOLS] =
    [const { Saved { ours: AtomicUsize::new(0), libc: AtomicUsize::new(0) } }; MAX_SYMBOLS];

/// `None` if this library comes after libc, and so replaces nothing.
pub fn this_library() -> Option<Object> {
    up_to_glibc().find(is_this_library)
}

/// The libraries after this one, up to and including libc.
fn later_libraries() -> impl Iterator<Item = Object> {
    up_to_glibc().skip_while(|object| !is_this_library(object)).skip(1)
}

/// Whether the object implements the locks, as libc and any other copy of this library do.
fn has_own_locks(object: &Object) -> bool {
    is_glibc(object) || object.has_soname(SONAME)
}

pub fn is_lock_function(name: Name) -> bool {
    let families = ["pthread_", "__pthread_", "sem_", "mtx_", "cnd_", "call_once"];
    families.into_iter().any(|prefix| name.starts_with(prefix))
}

fn lock_functions(ours: &Object) -> impl Iterator<Item = Symbol<'_>> {
    ours.functions().filter(|symbol| is_lock_function(symbol.name()))
}

/// The address that `symbol` gave before any rewriting.
fn first_address(symbol: Symbol, saved: &AtomicUsize) -> usize {
    let current = symbol.address();
    // Pairs with the release in `point`: whoever sees a new value also sees the saved one.
    fence(Acquire);
    Some(saved.load(Relaxed)).filter(|address| *address != 0).unwrap_or(current)
}

/// The address of parkline's code for one of this library's symbols.
pub fn our_code(symbol: Symbol) -> usize {
    first_address(symbol, &SAVED[symbol.index()].ours)
}

/// The address of glibc's code for a function. It takes no lock, and calls nothing.
pub fn glibc_code(name: Name) -> Option<usize> {
    let glibc = up_to_glibc().filter(is_glibc).find(|part| part.definition(name).is_some())?;
    let theirs = glibc.definition(name)?;
    let index = this_library().and_then(|ours| Some(ours.definition(name)?.index()));
    Some(index.map_or(theirs.address(), |index| first_address(theirs, &SAVED[index].libc)))
}

/// Whether the program or a library defines a function that this library does.
pub fn is_anything_wrapped(ours: &Object) -> bool {
    let mut others = up_to_glibc().filter(|it| !is_this_library(it) && !is_glibc(it));
    others.any(|other| ours.shares_a_function_with(&other))
}

/// Makes each of `object`'s symbols lead to the address beside it.
fn point<'a, Changes: Iterator<Item = (Symbol<'a>, usize)>>(
    object: &Object,
    changes: impl Fn() -> Changes,
) -> Result<(), Refused> {
    let words = changes().map(|(symbol, _)| symbol.value().as_ptr() as usize);
    let (first, last) = words.fold((usize::MAX, 0), |(low, high), it| (low.min(it), high.max(it)));
    if first > last {
        return Ok(());
    }
    // Release pairs with the fence in `first_address`.
    let write = || {
        changes().for_each(|(it, to)| _ = it.value().swap(to.wrapping_sub(object.base()), Release));
    };
    // SAFETY: the object is part of glibc or a copy of this library. Each starts with its header, and
    // has been relocated.
    unsafe {
        let segments = elf::segments_at(object.base()).ok_or(Refused)?;
        while_writable(object, segments, first..last + 8, write)
    }
}

fn rewrite(ours: &Object) -> Result<(), Refused> {
    // The writes are swaps because Helgrind and DRD count those as reads.
    for symbol in lock_functions(ours) {
        let saved = &SAVED[symbol.index()];
        saved.ours.swap(our_code(symbol), Relaxed);
        saved.libc.swap(glibc_code(symbol.name()).unwrap_or(0), Relaxed);
    }
    for object in later_libraries().filter(has_own_locks) {
        point(&object, || {
            lock_functions(ours).flat_map(|symbol| {
                object.definitions(symbol.name()).map(move |theirs| (theirs, our_code(symbol)))
            })
        })?;
    }
    point(ours, || {
        lock_functions(ours).filter_map(|symbol| {
            let mut wrappers = later_libraries().filter(|object| !has_own_locks(object));
            wrappers.find_map(|it| Some((symbol, it.definition(symbol.name())?.address())))
        })
    })
}

/// Rewrites the tables, once. Of several copies of this library, only the first does.
pub fn take_libcs_place() -> Result<(), Refused> {
    static DONE: Once = Once::new();
    if DONE.is_done() || !DONE.begin() {
        return Ok(());
    }
    let first = up_to_glibc().find(has_own_locks);
    let outcome = first.filter(is_this_library).map_or(Ok(()), |ours| rewrite(&ours));
    DONE.complete();
    outcome
}
