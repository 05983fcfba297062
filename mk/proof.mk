# The soak, the preload's surface, and real programs under the preload.

SOAK_SECONDS ?= 1200
SEED ?= 1
SOAK_FLAGS = $(CFLAGS) $(WARNINGS) -D_GNU_SOURCE -pthread -Itests/c

.PHONY: soak test-soak test-exports test-programs test-posix

# Both doors run side by side, each as the other's noisy neighbour.
## soak: Run seeded mixes of every primitive for SOAK_SECONDS, from SEED
## test-soak: The same for 45 seconds
soak test-soak: libs
	$(CC) $(SOAK_FLAGS) tests/soak/soak.c -o $(LIB)/soak-preload
	$(CC) $(SOAK_FLAGS) -include parkline_posix.h tests/soak/soak.c -o $(LIB)/soak-native $(LINK)
	$(LIB)/soak-native $(SOAK_SECONDS) $(SEED) & native=$$!; \
	LD_PRELOAD=$(abspath $(LIB))/libparkline_preload.so $(LIB)/soak-preload $(SOAK_SECONDS) $(SEED); \
	preload=$$?; wait $$native && exit $$preload

test-all: test-soak
test-soak: SOAK_SECONDS = 45

test: test-exports
## test-exports: Compare the preload's exports with libc's
test-exports: all
	tests/exports/check $(LIB)

# Needs Debian packages that .ci/steps/30-test-all names.
test-all: test-programs
## test-programs: Run real programs under the preload
test-programs: all
	tests/programs/check $(LIB)

test-all: test-posix
## test-posix: Run the Open POSIX Test Suite's synchronization tests
test-posix: libs
	status=0; for mode in preload native; do scripts/posix-suite $$mode --lib $(LIB) || status=1; done; \
	exit $$status
