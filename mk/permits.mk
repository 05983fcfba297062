# Owned permits: their benchmarks, the long run of their kill test, and their file formats.

.PHONY: bench-permits bench-permits-queue test-permits-long test-permits-formats

## bench-permits: Measure owned permits
bench-permits: libs
	$(CC) $(CFLAGS) $(WARNINGS) -D_GNU_SOURCE -pthread -Itests/c benches/permits.c \
	    -o $(LIB)/bench-permits $(LINK)
	timeout 120 $(LIB)/bench-permits

## bench-permits-queue: Measure a long queue for permits
bench-permits-queue: all
	$(CC) $(CFLAGS) $(WARNINGS) -D_GNU_SOURCE -pthread -Itests/c benches/permits_queue.c \
	    -o $(LIB)/bench-permits-queue $(LINK)
	timeout 600 $(LIB)/bench-permits-queue $(LIB)/parkline

test-all: test-permits-formats test-permits-long
## test-permits-formats: Share permits files with the first release
test-permits-formats: all
	old=$$(scripts/first-release) && tests/formats/permits "$$old" $(LIB)

## test-permits-long: Kill holders and waiters of permits 10,000 times
test-permits-long: libs
	WATCHDOG=600 PARKLINE_TEST_KILLS=10000 LIB=$(LIB) scripts/c-tests permits_random_kills
