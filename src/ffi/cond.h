/** The initializer for a condition variable of static storage. */
#define PARKLINE_COND_INITIALIZER { { 0 }, 0 }
