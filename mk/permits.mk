# Owned permits: the long run of their kill test, and their file formats.

.PHONY: test-permits-long

test-all: test-permits-long
## test-permits-long: Kill holders and waiters of permits 10,000 times
test-permits-long: libs
	WATCHDOG=600 PARKLINE_TEST_KILLS=10000 LIB=$(LIB) scripts/c-tests permits_random_kills
