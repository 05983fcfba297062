//! Tells, by their names, the functions that only implement a lock from the code that uses one.

/// Namespaces and source folders of language libraries and of lock libraries.
const NAMESPACES: &[&str] = &[
    "std::",
    "core::",
    "__gthread_",
    "__gnu_cxx::",
    "parking_lot",
    "lock_api::",
    "absl::",
    "boost::",
    "nsync",
    "crossbeam",
    "parkline::",
    "parkline_",
    "java.util.concurrent.",
    "jdk.internal.",
];
const FOLDERS: &[&str] = &["/c++/", "/rustc/"];
/// Libraries whose unnamed functions, at the top of a stack, are their locks' slow paths.
const LIBRARIES: &[&str] = &[
    "libc.so",
    "libstdc++",
    "libc++",
    "libglib-",
    "libQt5Core",
    "libQt6Core",
    "libuv.",
    "libabsl_",
];

const BLOCKING: &[&str] =
    &["sleep", "poll", "select", "flock", "fcntl", "lockf", "semop", "semtimedop", "syscall"];
const LOCKS: &[&str] = &["mutex", "mtx", "rwlock", "spinlock", "latch", "monitor", "synchronizer"];
const SIGNALS: &[&str] = &[
    "sem",
    "sema",
    "semaphore",
    "cond",
    "condvar",
    "condition",
    "futex",
    "barrier",
    "parker",
    "event",
];
const TAKES: &[&str] = &["lock", "rdlock", "wrlock", "timedlock", "enter", "locker", "guard"];
const OTHER_VERBS: &[&str] = &[
    "wait",
    "timedwait",
    "acquire",
    "release",
    "unlock",
    "exit",
    "post",
    "signal",
    "notify",
    "broadcast",
    "wake",
    "unpark",
];

/// A function's own name and its type's, as lower-case words.
struct Words {
    owner: Vec<String>,
    own: Vec<String>,
}

impl Words {
    fn of(function: &str) -> Self {
        let plain = without_arguments(function);
        let mut parts = plain.rsplit("::").map(words);
        let own = parts.next().unwrap_or_default();
        Self { owner: parts.next().unwrap_or_default(), own }
    }

    fn mentions(&self, nouns: &[&str]) -> bool {
        has(&self.owner, nouns) || has(&self.own, nouns)
    }

    /// "lock" is as often a verb, so it is taken for a noun only in a type's name.
    fn names_a_lock(&self) -> bool {
        self.mentions(LOCKS) || has(&self.owner, &["lock"])
    }
}

fn has(words: &[String], wanted: &[&str]) -> bool {
    words.iter().any(|word| wanted.contains(&word.as_str()))
}

/// A qualified name without its return type, template arguments and parameters.
pub fn without_arguments(function: &str) -> String {
    let function = function.replace("(anonymous namespace)::", "");
    // Rust writes a method as `<Type as Trait>::name`.
    let function = function.strip_prefix('<').map_or(function.clone(), |rest| {
        let end = rest.find(['<', '>', ' ']).unwrap_or(0);
        format!("{}<{}", &rest[..end], &rest[end..])
    });
    let (mut plain, mut depth) = (String::new(), 0usize);
    for character in function.chars() {
        match character {
            '<' => depth += 1,
            '>' => depth = depth.saturating_sub(1),
            _ if depth > 0 => {}
            '(' if !plain.is_empty() => break,
            ' ' if !plain.ends_with("operator") => plain.clear(),
            _ => plain.push(character),
        }
    }
    plain
}

fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let letters: Vec<_> = name.chars().collect();
    for (at, letter) in letters.iter().enumerate() {
        let is_lower = |at: usize| letters.get(at).is_some_and(|it| it.is_lowercase());
        if letter.is_uppercase() && (is_lower(at.wrapping_sub(1)) || is_lower(at + 1)) {
            spaced.push(' ');
        }
        spaced.extend(letter.to_lowercase());
    }
    let words = spaced.split(|it: char| !it.is_alphabetic());
    words.filter(|word| !word.is_empty()).map(Into::into).collect()
}

pub fn is_wrapper(function: Option<&str>, file: Option<&str>, module: Option<&str>) -> bool {
    if file.is_some_and(|file| FOLDERS.iter().any(|folder| file.contains(folder))) {
        return true;
    }
    let library = module.and_then(|path| path.rsplit('/').next()).unwrap_or_default();
    // The preload is on the stack of whatever `pthread_once` runs.
    if library.starts_with("libparkline") {
        return true;
    }
    // libc's own sleeps and polls say nothing of the program.
    if library.starts_with("libc.so")
        && function.is_some_and(|it| BLOCKING.iter().any(|word| it.contains(word)))
    {
        return true;
    }
    let Some(function) = function else {
        return LIBRARIES.iter().any(|name| library.starts_with(name));
    };
    if function == "Interpreter" || function.starts_with("StubRoutines") {
        return true;
    }
    let (plain, words) = (without_arguments(function), Words::of(function));
    let has_verb = has(&words.own, TAKES) || has(&words.own, OTHER_VERBS);
    NAMESPACES.iter().any(|namespace| plain.starts_with(namespace))
        || (words.names_a_lock() || words.mentions(SIGNALS)) && has_verb
        || has(&words.own, &["lock"]) && has(&words.own, &["acquire", "release"])
        || has(&words.own, &["park", "unpark", "syscall"])
}

/// Whether a wrapper takes a lock, as opposed to waiting for a signal.
pub fn takes_a_lock(function: &str) -> bool {
    let words = Words::of(function);
    let takes = has(&words.own, TAKES) || has(&words.own, &["contended", "rd", "wr"]);
    let is_lock = words.names_a_lock()
        || function.contains("ReentrantLock")
        || function.starts_with("LWLock");
    (takes || function.contains("Lock.lock"))
        && is_lock
        && !words.mentions(&["cond", "condvar", "condition"])
}

/// Whether a function that polls or sleeps does so for a lock, as `LockAcquire` does.
pub fn awaits_a_lock(function: &str) -> bool {
    let Words { own, .. } = Words::of(function);
    has(&own, &["lock"]) && has(&own, &["acquire", "wait", "try"]) || takes_a_lock(function)
}

/// Whether code that sleeps does so in order to try again. SQLite sleeps for nothing else.
pub fn retries(function: Option<&str>, module: Option<&str>) -> bool {
    let says_so = |name| Words::of(name).mentions(&["busy", "retry", "backoff", "spin", "sqlite"]);
    function.is_some_and(|name| says_so(name) || awaits_a_lock(name))
        || module
            .is_some_and(|path| path.rsplit('/').next().is_some_and(|it| it.contains("sqlite")))
}

/// Whether a function takes the next item from a channel or a queue.
pub fn receives(function: &str) -> bool {
    has(&Words::of(function).own, &["recv", "receive", "pop", "dequeue"])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lock_functions_are_wrappers_and_their_users_are_not() {
        let is_wrapper = |name| is_wrapper(Some(name), None, None);
        let locks = [
            "uv_mutex_lock",
            "QBasicMutex::lockInternal()",
            "ObjectMonitor::EnterI(JavaThread*)",
            "void ssux_lock_impl<true>::wr_wait(unsigned int)",
            "<std::sys::sync::mutex::futex::Mutex>::lock_contended",
        ];
        let signals = ["g_cond_wait_until", "PyThread_acquire_lock_timed", "Unsafe_Park"];
        let users = ["take_gil", "lock_wait", "Pool::wait(std::mutex&)", "f<std::mutex>::lock_all"];
        assert_eq!(locks.map(|it| is_wrapper(it) && takes_a_lock(it)), [true; 5]);
        assert_eq!(signals.map(|it| is_wrapper(it) && !takes_a_lock(it)), [true; 3]);
        assert_eq!(users.map(is_wrapper), [false; 4]);
    }

    #[test]
    fn the_preload_is_no_part_of_the_program() {
        assert!(is_wrapper(Some("frame"), None, Some("/lib/libparkline_preload.so")));
        assert!(!is_wrapper(Some("frame"), None, Some("/lib/libother.so")));
    }
}
