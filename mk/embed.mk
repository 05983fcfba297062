# parkline inside plug-ins, and the shared rwlock beside the first release's.

.PHONY: test-embed test-rwlock-peers

test: test-embed
## test-embed: Load and reload plug-ins that embed parkline
test-embed: libs
	CC='$(CC)' tests/embed/check $(LIB)

test-all: test-rwlock-peers
## test-rwlock-peers: Share an rwlock with the first release
test-rwlock-peers: libs
	$(CC) $(CFLAGS) $(WARNINGS) -D_GNU_SOURCE -pthread -Itests/c -Iinclude tests/rwlock_first_release.c \
	    -o $(LIB)/rwlock-first-release
	release=$$(scripts/first-release) && \
	    timeout 300 $(LIB)/rwlock-first-release "$$release/libparkline.so" $(abspath $(LIB))/libparkline.so
