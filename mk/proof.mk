# The soak, the preload's surface, and real programs under the preload.

SOAK_SECONDS ?= 1200
SEED ?= 1
SOAK_FLAGS = $(CFLAGS) $(WARNINGS) -D_GNU_SOURCE -pthread -Itests/c

.PHONY: soak test-exports test-programs

# Both doors run side by side, each as the other's noisy neighbour.
soak: libs
	$(CC) $(SOAK_FLAGS) tests/soak/soak.c -o $(LIB)/soak-preload
	$(CC) $(SOAK_FLAGS) -include parkline_posix.h tests/soak/soak.c -o $(LIB)/soak-native $(LINK)
	$(LIB)/soak-native $(SOAK_SECONDS) $(SEED) & native=$$!; \
	LD_PRELOAD=$(abspath $(LIB))/libparkline_preload.so $(LIB)/soak-preload $(SOAK_SECONDS) $(SEED); \
	preload=$$?; wait $$native && exit $$preload

test: test-exports
test-exports: all
	tests/exports/check $(LIB)

# Needs the Debian packages that .ci/steps/30-programs names.
test-programs: all
	tests/programs/check $(LIB)
