# Process-shared objects: what their sleepers cost, and their stored formats.

.PHONY: bench-sleepers test-formats test-robust-long

## bench-sleepers: Measure what sleepers on process-shared objects cost
bench-sleepers: libs
	$(CC) $(CFLAGS) $(WARNINGS) -D_GNU_SOURCE -pthread -Itests/c benches/sleepers.c \
	    -o $(LIB)/bench-sleepers $(LINK)
	timeout 300 $(LIB)/bench-sleepers

test-all: test-formats test-robust-long

# Needs the clone's history.
## test-formats: Open the process-shared objects that the first release leaves
test-formats: libs
	old=$$(scripts/first-release) && tests/formats/run $(LIB) "$$old"

## test-robust-long: Kill users of robust mutexes and the buffer after every single instruction
test-robust-long: libs
	PARKLINE_TEST_STRIDE=1 PARKLINE_TEST_KILLS=1000 LIB=$(LIB) \
	    scripts/c-tests 'robust_kills|buffer_peers'
