/* A page fault is the dearest part of loading, so what every process touches is kept together. */

/* The constructors and what they call. */
SECTIONS {
    .text.load : {
        *(.text.*at_load* .text.*loader* .text.*lookup* .text.*process* .text.*vdso* .text.*judge* .text.*find_static_tls*)
        *(.text.*call_descriptor* .text.*detect_features* .text.*3elf* .text.*sandbox* .text.__register_atfork)
    }
    /* The commonest calls follow. One that begins a cache line is fetched in fewer steps. */
    .text.fast : SUBALIGN(64) {
        *(.text.*pthread_mutex_lock .text.*pthread_mutex_unlock .text.*pthread_mutex_trylock)
        *(.text.*pthread_rwlock_??lock .text.*pthread_rwlock_unlock .text.sem_wait .text.sem_post)
    }
} INSERT BEFORE .text;

/* Large arrays go last, so the other variables share one page with `.data`. */
SECTIONS {
    .bss.large : { *(.bss.*OWN_BLOCK* .bss.*FIRST* .bss.*with_hints*SHARED* .bss.*SAVED* .bss.*ATTEMPTS*) }
    /* Constructors with no number serve parts of the crate that the preload lacks, such as RCU.
     * Number 99 serves `std::env::args`. */
    /DISCARD/ : { *(.init_array .init_array.00099 .fini_array) }
} INSERT AFTER .bss;
