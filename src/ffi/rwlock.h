/** A free, process-private reader-writer lock that prefers readers. */
#define PARKLINE_RWLOCK_INITIALIZER {{0}, PARKLINE_RWLOCK_PREFER_READER_NP, {0}}
/** The same, preferring writers. */
#define PARKLINE_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP \
    {{0}, PARKLINE_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP, {0}}
/** The same, phase-fair. */
#define PARKLINE_RWLOCK_PHASE_FAIR_INITIALIZER {{0}, PARKLINE_RWLOCK_PHASE_FAIR, {0}}
