# Owned permits: their benchmark, and the long run of their kill test.

.PHONY: bench-permits test-permits-long

bench-permits: libs
	$(CC) $(CFLAGS) $(WARNINGS) -D_GNU_SOURCE -pthread -Itests/c benches/permits.c \
	    -o $(LIB)/bench-permits $(LINK)
	timeout 120 $(LIB)/bench-permits

test-permits-long: libs
	PARKLINE_TEST_KILLS=10000 LIB=$(LIB) scripts/c-tests permits_random_kills
