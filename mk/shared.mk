# Process-shared objects: what their sleepers cost, and their formats beside the first release.

.PHONY: bench-sleepers test-formats

bench-sleepers: libs
	$(CC) $(CFLAGS) $(WARNINGS) -D_GNU_SOURCE -pthread -Itests/c benches/sleepers.c \
	    -o $(LIB)/bench-sleepers $(LINK)
	timeout 300 $(LIB)/bench-sleepers

# Needs the clone's history.
test-formats: libs
	old=$$(scripts/first-release) && tests/formats/run $(LIB) "$$old"
