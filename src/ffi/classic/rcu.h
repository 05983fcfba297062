/** Loads an RCU-protected pointer inside a read section. It may be followed until the section ends. */
#define parkline_rcu_dereference(pointer) __atomic_load_n(&(pointer), __ATOMIC_ACQUIRE)

/** Publishes `value` in `pointer`: a reader that sees it also sees how it was initialized. */
#define parkline_rcu_assign_pointer(pointer, value) \
    __atomic_store_n(&(pointer), (value), __ATOMIC_RELEASE)

/** Publishes `value` in `pointer`, and returns the old version to exactly one of racing writers. */
#define parkline_rcu_xchg_pointer(pointer, value) \
    __atomic_exchange_n(&(pointer), (value), __ATOMIC_ACQ_REL)

/* Private to the two functions below, which handle an outermost section that needs no fence. */
struct parkline_rcu_reader_ {
    uint64_t section;
    uint32_t period;
};

/* Private: this file's copy of `parkline_rcu_inline_state`. */
static inline struct parkline_rcu_reader_ **parkline_rcu_cache_(void) {
    static __thread struct parkline_rcu_reader_ *reader;
    return &reader;
}

/**
 * `parkline_rcu_read_lock`, usually without a call. Either form of unlock may end either form of
 * lock. In a library loaded by `dlopen`, a thread's first use may allocate thread-local storage.
 */
static inline void parkline_rcu_read_lock_inline(void) {
    struct parkline_rcu_reader_ *reader = *parkline_rcu_cache_();
    if (__builtin_expect(reader && !__atomic_load_n(&reader->section, __ATOMIC_RELAXED), 1)) {
        uint64_t period = __atomic_load_n(&reader->period, __ATOMIC_RELAXED);
        __atomic_store_n(&reader->section, period << 32 | 1, __ATOMIC_RELEASE);
        __atomic_signal_fence(__ATOMIC_SEQ_CST);
        return;
    }
    parkline_rcu_read_lock();
    if (!reader) *parkline_rcu_cache_() = (struct parkline_rcu_reader_ *)parkline_rcu_inline_state();
}

/** `parkline_rcu_read_unlock`, usually without a call. */
static inline void parkline_rcu_read_unlock_inline(void) {
    struct parkline_rcu_reader_ *reader = *parkline_rcu_cache_();
    if (__builtin_expect(
            reader && (__atomic_load_n(&reader->section, __ATOMIC_RELAXED) & UINT32_MAX) == 1, 1))
        __atomic_store_n(&reader->section, 0, __ATOMIC_RELEASE);
    else
        parkline_rcu_read_unlock();
}
