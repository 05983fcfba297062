/** Initializes a `parkline_atomic_t`. */
#define PARKLINE_ATOMIC_INIT(value) {(value)}

/** Stops the compiler, but not the processor, from moving accesses across it. */
#define parkline_compiler_barrier() __asm__ __volatile__("" ::: "memory")

/*
 * The kernel's family of operations. Each takes the atomic first, then any operand.
 *
 *   void parkline_atomic_OP          add, sub, inc, dec, and, or, xor, andnot; no ordering
 *   int  parkline_atomic_fetch_OP    the same eight; returns the old value
 *   int  parkline_atomic_OP_return   add, sub, inc, dec; returns the new value
 *   int  parkline_atomic_xchg(atomic, value)                    returns the old value
 *   int  parkline_atomic_cmpxchg(atomic, expected, value)       returns the old value
 *   int parkline_atomic_try_cmpxchg(atomic, &expected, value)   a failure updates `expected`
 *   int parkline_atomic_test_and_set(atomic)                    stores 1; true if it was not 0
 *   int parkline_atomic_dec_and_test(atomic)                    true if it is now 0
 *
 * Those with a result are fully ordered, and also come with _relaxed, _acquire and _release.
 */
#define PARKLINE_ATOMIC_FETCH_(name, base, operand, order)                                       \
    static inline int parkline_atomic_##name(parkline_atomic_t *atomic, int value) {             \
        return parkline_atomic_##base##_explicit(atomic, operand, order);                        \
    }
#define PARKLINE_ATOMIC_ARITHMETIC_(name, step, form)                                            \
    static inline int parkline_atomic_##name##_return##form(parkline_atomic_t *atomic,           \
                                                            int value) {                         \
        int result = parkline_atomic_fetch_##name##form(atomic, value);                          \
        (void)__builtin_##name##_overflow(result, value, &result);                               \
        return result;                                                                           \
    }                                                                                            \
    static inline int parkline_atomic_##step##_return##form(parkline_atomic_t *atomic) {         \
        return parkline_atomic_##name##_return##form(atomic, 1);                                 \
    }                                                                                            \
    static inline int parkline_atomic_fetch_##step##form(parkline_atomic_t *atomic) {            \
        return parkline_atomic_fetch_##name##form(atomic, 1);                                    \
    }
#define PARKLINE_ATOMIC_FORMS_(form, order)                                                      \
    PARKLINE_ATOMIC_FETCH_(fetch_add##form, fetch_add, value, order)                             \
    PARKLINE_ATOMIC_FETCH_(fetch_sub##form, fetch_add,                                           \
                           ((void)__builtin_sub_overflow(0, value, &value), value), order)       \
    PARKLINE_ATOMIC_FETCH_(fetch_and##form, fetch_and, value, order)                             \
    PARKLINE_ATOMIC_FETCH_(fetch_andnot##form, fetch_and, ~value, order)                         \
    PARKLINE_ATOMIC_FETCH_(fetch_or##form, fetch_or, value, order)                               \
    PARKLINE_ATOMIC_FETCH_(fetch_xor##form, fetch_xor, value, order)                             \
    PARKLINE_ATOMIC_FETCH_(xchg##form, xchg, value, order)                                       \
    PARKLINE_ATOMIC_ARITHMETIC_(add, inc, form)                                                  \
    PARKLINE_ATOMIC_ARITHMETIC_(sub, dec, form)                                                  \
    static inline int parkline_atomic_cmpxchg##form(parkline_atomic_t *atomic, int expected,     \
                                                    int value) {                                 \
        return parkline_atomic_cmpxchg_explicit(atomic, expected, value, order);                 \
    }                                                                                            \
    static inline int parkline_atomic_try_cmpxchg##form(parkline_atomic_t *atomic,               \
                                                         int *expected, int value) {             \
        int found = parkline_atomic_cmpxchg##form(atomic, *expected, value);                     \
        if (found == *expected) return 1;                                                        \
        *expected = found;                                                                       \
        return 0;                                                                                \
    }                                                                                            \
    static inline int parkline_atomic_test_and_set##form(parkline_atomic_t *atomic) {            \
        return parkline_atomic_xchg##form(atomic, 1) != 0;                                       \
    }                                                                                            \
    static inline int parkline_atomic_dec_and_test##form(parkline_atomic_t *atomic) {            \
        return parkline_atomic_fetch_dec##form(atomic) == 1;                                     \
    }
#define PARKLINE_ATOMIC_BINARY_(name)                                                            \
    static inline void parkline_atomic##name(parkline_atomic_t *atomic, int value) {             \
        (void)parkline_atomic_fetch##name##_relaxed(atomic, value);                              \
    }
#define PARKLINE_ATOMIC_UNARY_(name)                                                             \
    static inline void parkline_atomic##name(parkline_atomic_t *atomic) {                        \
        (void)parkline_atomic_fetch##name##_relaxed(atomic);                                     \
    }

PARKLINE_ATOMIC_FORMS_(, PARKLINE_ORDER_FULL)
PARKLINE_ATOMIC_FORMS_(_relaxed, PARKLINE_ORDER_RELAXED)
PARKLINE_ATOMIC_FORMS_(_acquire, PARKLINE_ORDER_ACQUIRE)
PARKLINE_ATOMIC_FORMS_(_release, PARKLINE_ORDER_RELEASE)
PARKLINE_ATOMIC_BINARY_(_add)
PARKLINE_ATOMIC_BINARY_(_sub)
PARKLINE_ATOMIC_BINARY_(_and)
PARKLINE_ATOMIC_BINARY_(_andnot)
PARKLINE_ATOMIC_BINARY_(_or)
PARKLINE_ATOMIC_BINARY_(_xor)
PARKLINE_ATOMIC_UNARY_(_inc)
PARKLINE_ATOMIC_UNARY_(_dec)

#undef PARKLINE_ATOMIC_FETCH_
#undef PARKLINE_ATOMIC_ARITHMETIC_
#undef PARKLINE_ATOMIC_FORMS_
#undef PARKLINE_ATOMIC_BINARY_
#undef PARKLINE_ATOMIC_UNARY_
