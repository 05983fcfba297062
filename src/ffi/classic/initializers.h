/** Initializes a signal-and-continue `parkline_monitor_t`. */
#define PARKLINE_MONITOR_INITIALIZER {{0}}

/** Initializes a `parkline_monitor_cond_t`. */
#define PARKLINE_MONITOR_COND_INITIALIZER {{0}}

/** Initializes a `parkline_sigsection_t`. */
#define PARKLINE_SIGSECTION_INITIALIZER {{0}}
