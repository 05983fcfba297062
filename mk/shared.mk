# Process-shared objects: their stored formats, and long runs of their kill tests.

.PHONY: test-formats test-robust-long

test-all: test-formats test-robust-long

# Needs the clone's history.
## test-formats: Open the process-shared objects that the first release leaves
test-formats: libs
	old=$$(scripts/first-release) && tests/formats/run $(LIB) "$$old"

## test-robust-long: Kill users of robust mutexes and the buffer after every single instruction
test-robust-long: libs
	PARKLINE_TEST_STRIDE=1 PARKLINE_TEST_KILLS=1000 LIB=$(LIB) \
	    scripts/c-tests 'robust_kills|buffer_peers'
