/** A free queue lock. */
#define PARKLINE_QLOCK_INITIALIZER {{0}}
