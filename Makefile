# parkline. `make demo` shows it working, `make test` checks it, and `make help` lists the targets.

CARGO ?= cargo
TARGET := $(or $(CARGO_TARGET_DIR),target)
LIB := $(TARGET)/$(CARGO_BUILD_TARGET:%=%/)release

# For another target, as under scripts/cross-aarch64, the C compiler is Cargo's linker.
ifeq ($(origin CC),default)
CARGO_TRIPLE := $(shell echo '$(CARGO_BUILD_TARGET)' | tr a-z.- A-Z__)
CC := $(or $(CARGO_TARGET_$(CARGO_TRIPLE)_LINKER),$(CC))
endif
CFLAGS ?= -O2 -g
WARNINGS := -Wall -Wextra -Werror
LINK := -Iinclude -L$(LIB) -Wl,-rpath,$(abspath $(LIB)) -lparkline
FINISH_LIBRARIES = ln -sf libparkline.so $(LIB)/libparkline.so.0 && \
    CC='$(CC)' packaging/seal-archive $(LIB)/libparkline.a $(LIB)/libparkline.a

.PHONY: all libs header test test-all test-rust test-c help clean

# The command finds the preload beside it, so it need not embed a copy. It does carry the recorder,
# which is therefore built first (see cli/build.rs).
## all: Build the libraries and the command (the default)
all:
	$(CARGO) build --release --locked --lib
	PARKLINE_EMBED_PRELOAD=0 PARKLINE_EMBED_RECORDER='$(abspath $(LIB))/libparkline_recorder.so' \
	    $(CARGO) build --release --locked
	@$(FINISH_LIBRARIES)

# The libraries without the command. With `-p` their dependencies would get other features than
# under `all`, and each target would rebuild what the other had built.
## libs: Build only the libraries
libs:
	$(CARGO) build --release --locked --lib
	@$(FINISH_LIBRARIES)

# Commits what build.rs generated.
## header: Regenerate include/parkline.h
header:
	cp "$$($(CARGO) check -q -p parkline --message-format=json | \
	    sed -n 's/.*"PARKLINE_GENERATED_HEADER","\([^"]*\)".*/\1/p')" include/parkline.h

# Each file in mk/ adds targets, and may add prerequisites to these two.
## test: Run the quick tests, which need only cargo, make and a C and C++ compiler
test: test-rust test-c
## test-all: Run those, the long tests and the outside programs (see docs/testing.md)
test-all: test
include $(wildcard mk/*.mk)

## test-rust: Run the crates' and the command's tests
test-rust: all
	$(CARGO) test --locked

## test-c: Run the C and C++ tests; ONLY=REGEX chooses among them
test-c: all
	LIB=$(LIB) scripts/c-tests '$(ONLY)'

## help: List the targets
help:
	@awk -f scripts/make-help.awk $(MAKEFILE_LIST)

## clean: Remove everything that was built
clean:
	$(CARGO) clean
