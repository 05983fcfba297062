# parkline. `make demo` shows it working, `make test` checks it, and `make help` lists the targets.
# Where a target says so, ONLY=REGEX keeps the tests or rows whose names match.

CARGO ?= cargo
CFLAGS ?= -O2 -g
PREFIX ?= /usr/local
LIBDIR ?= lib
SOAK_SECONDS ?= 1200
SEED ?= 1

TARGET := $(or $(CARGO_TARGET_DIR),target)
LIB := $(TARGET)/$(CARGO_BUILD_TARGET:%=%/)release
# For another target, as under scripts/cross-aarch64, the C compiler is Cargo's linker.
ifeq ($(origin CC),default)
CARGO_TRIPLE := $(shell echo '$(CARGO_BUILD_TARGET)' | tr a-z.- A-Z__)
CC := $(or $(CARGO_TARGET_$(CARGO_TRIPLE)_LINKER),$(CC))
endif
COMPILE = $(CC) $(CFLAGS) -Wall -Wextra -Werror -pthread
LINK := -Iinclude -L$(LIB) -Wl,-rpath,$(abspath $(LIB)) -lparkline
PATTERN = '$(value ONLY)'

.PHONY: $(shell sed -n 's/^\([a-z][a-z-]*\):.* \#\# .*/\1/p' Makefile)

### Building

FINISH_LIBRARIES = ln -sf libparkline.so $(LIB)/libparkline.so.0 && \
    CC='$(CC)' packaging/seal-archive $(LIB)/libparkline.a $(LIB)/libparkline.a

# The command finds the preload beside it, so it need not embed a copy. It does carry the recorder,
# which is therefore built first (see cli/build.rs).
all: ## Build the libraries and the command (the default)
	$(CARGO) build --release --locked --lib
	PARKLINE_EMBED_PRELOAD=0 PARKLINE_EMBED_RECORDER='$(abspath $(LIB))/libparkline_recorder.so' \
	    $(CARGO) build --release --locked
	@$(FINISH_LIBRARIES)

# With `-p` their dependencies would get other features than under `all`, and be built twice.
libs: ## Build only the libraries
	$(CARGO) build --release --locked --lib
	@$(FINISH_LIBRARIES)

header: ## Regenerate include/parkline.h
	cp "$$($(CARGO) check -q -p parkline --message-format=json | \
	    sed -n 's/.*"PARKLINE_GENERATED_HEADER","\([^"]*\)".*/\1/p')" include/parkline.h

clean: ## Remove everything that was built
	$(CARGO) clean

help: ## List the targets
	@awk -F ':.* ## ' '/^### / { print "\n" substr($$0, 5) } /^[a-z].* ## / { printf "  %-18s %s\n", $$1, $$2 }' Makefile

### Installing (docs/install.md)

# Through the environment, so that the shell never parses a path.
install uninstall: export PREFIX := $(PREFIX)
install uninstall: export LIBDIR := $(LIBDIR)
install uninstall: export DESTDIR := $(DESTDIR)

# Root seldom has the user's Rust, so `sudo make install` takes what `make` built.
install: $(if $(SUDO_USER),,all) ## Install under PREFIX
	CC='$(CC)' packaging/install $(LIB)

uninstall: ## Remove what was installed
	packaging/install --undo

deb: all ## Make a Debian package
	CC='$(CC)' packaging/deb $(LIB)

tarball: ## Build a tarball for glibc 2.28 and later; needs micromamba
	scripts/old-glibc packaging/tarball $(TARGET)

### Examples

EXAMPLES := $(patsubst c-examples/%.c,$(LIB)/examples/%,$(wildcard c-examples/*.c))
CLASSICS := $(TARGET)/classics
PROBLEMS := $(patsubst c-examples/classics/%.c,$(CLASSICS)/problems/%,$(wildcard c-examples/classics/*.c))

# Libraries in a LIB of the caller's are not ours to build.
$(LIB)/examples/%: c-examples/%.c $(wildcard c-examples/*.h include/*.h) | $(if $(filter file,$(origin LIB)),all)
	@mkdir -p $(@D)
	$(COMPILE) $< -o $@ $(LDFLAGS) $(LINK)

# The program to compare must owe nothing to parkline.
$(LIB)/examples/job_queue: private LINK :=

$(CLASSICS)/problems/%: c-examples/classics/%.c c-examples/classics/problem.h include/parkline.h | libs
	@mkdir -p $(@D) && $(COMPILE) -D_GNU_SOURCE $< -o $@ $(LINK)

# Symbols are bound at load, so that no thread stops at a lock's door to look one up.
$(CLASSICS)/table: benches/classics/table.c benches/classics/locks.h benches/bench.h include/parkline.h | libs
	@mkdir -p $(@D) && $(COMPILE) -D_GNU_SOURCE $< -o $@ $(LINK) -Wl,-z,now

demo: $(LIB)/examples/counter $(LIB)/examples/job_queue ## Run a C program on parkline, and compare another with glibc
	@printf '\n== A C program linked against parkline ==\n\n'
	@$(LIB)/examples/counter
	@printf '\n== An unmodified pthread program, on glibc and on parkline ==\n\n'
	@$(LIB)/parkline compare --budget 5s -- $(LIB)/examples/job_queue </dev/null
	@printf '\nNow try your own: %s compare -- PROGRAM\n' $(LIB)/parkline

# For another target, set CC, RUNNER (a qemu-user command) and LIB, a folder of built libraries.
examples: $(EXAMPLES) ## Build and run the programs in c-examples/
	@failed=; for example in $^; do \
	    if timeout --foreground --kill-after=5 120 $(RUNNER) $$example </dev/null >$$example.log 2>&1; \
	    then echo "ok    $${example##*/}"; \
	    else echo "FAIL  $${example##*/}: exit status $$? (124 is a hang)"; tail -n 20 $$example.log; failed=1; \
	    fi; \
	done; test -z "$$failed"

classics: $(CLASSICS)/table ## Print the table of classical locks; ARGS="MILLISECONDS THREADS"
	@$< $(ARGS)

# Status 77 is a problem that this machine cannot show.
problems: $(PROBLEMS) ## Run the worked textbook problems
	@for problem in $^; do echo "== $${problem##*/}"; $$problem || [ $$? = 77 ] || exit 1; done

### Quick tests, which need only cargo, make and a C and C++ compiler

LOOM = RUSTFLAGS="--cfg loom" scripts/cargo-tests $(PATTERN) -p parkline --profile loom --target-dir $(TARGET)/loom --test loom --
DEEP_MODELS = $(shell grep '^[a-z]' tests/loom/deep.txt)
SIM = $(CARGO) run -q --locked -p parkline-sim --profile sim --

test: test-rust test-c test-loading examples problems $(CLASSICS)/table ## Run these, the examples, the quick models and the simulator's tests
	$(CLASSICS)/table 20 3 >$(CLASSICS)/table.txt || { cat $(CLASSICS)/table.txt; exit 1; }
	grep '^strict alternation .* stuck when alone' $(CLASSICS)/table.txt
	@$(LOOM) $(DEEP_MODELS:%=--skip %)
	scripts/cargo-tests $(PATTERN) -p parkline-sim --profile sim
	$(SIM) faults

test-rust: all ## Run the crates' and the command's tests; takes ONLY
	scripts/cargo-tests $(PATTERN)

test-c: all ## Run the C and C++ tests; takes ONLY
	LIB=$(LIB) scripts/c-tests $(PATTERN)

test-loading: all ## Check the preload's exports, and wrappers and plug-ins beside parkline
	tests/exports/check $(LIB)
	tests/dropin/check $(LIB)
	CC='$(CC)' tests/embed/check $(LIB)

### Long tests (docs/architecture.md)

test-all: SOAK_SECONDS = 45
test-all: test loom sim soak test-kills test-programs test-bench ## Run the quick tests, and the next six

loom: ## Check every loom model; takes ONLY
	$(LOOM)

sim: ## Check the waiting rules on seeded schedules; ARGS="--schedules N --seed N"
	$(SIM) check $(ARGS)

# Both doors run side by side, each as the other's noisy neighbour.
soak: libs ## Run seeded mixes of every primitive for SOAK_SECONDS, from SEED
	$(COMPILE) -D_GNU_SOURCE -Itests/c tests/soak/soak.c -o $(LIB)/soak-preload
	$(COMPILE) -D_GNU_SOURCE -Itests/c -include parkline_posix.h tests/soak/soak.c -o $(LIB)/soak-native $(LINK)
	$(LIB)/soak-native $(SOAK_SECONDS) $(SEED) & native=$$!; \
	LD_PRELOAD=$(abspath $(LIB))/libparkline_preload.so $(LIB)/soak-preload $(SOAK_SECONDS) $(SEED); \
	preload=$$?; wait $$native && exit $$preload

# The first line needs the clone's history.
test-kills: libs ## Open what the first release stored, and kill holders thousands of times
	old=$$(scripts/first-release) && tests/formats/run $(LIB) "$$old"
	WATCHDOG=600 PARKLINE_TEST_KILLS=10000 PARKLINE_TEST_STRIDE=1 LIB=$(LIB) scripts/c-tests 'permits_(random|every)'
	PARKLINE_TEST_STRIDE=1 PARKLINE_TEST_KILLS=1000 LIB=$(LIB) scripts/c-tests 'robust_kills|buffer_processes'

# Needs the Debian packages that .ci/steps/30-test-all names.
test-programs: all ## Run real programs, browsers, Valgrind, the profiler and the Open POSIX Test Suite
	tests/programs/check $(LIB)
	tests/dropin/browsers $(LIB)
	tests/dropin/valgrind $(LIB)
	LIB=$(LIB) RUNNER=$(abspath scripts/under-profile) scripts/c-tests '\(preload'
	scripts/posix-suite preload --lib $(LIB)
	scripts/posix-suite native --lib $(LIB)

test-bench: all ## Run one round of a few benchmarks, which check their own results
	benches/run $(LIB) --rounds 1 --seconds 0 \
	    --only='^(sysbench-threads|short-programs|busy-2|(std-)?ping-pong-2|recovery|queue-200|rcu-.*)$$'

test-parking-lot: ## Run parking_lot's tests, and two of its users', on the crate
	scripts/parking-lot-tests $(ARGS)

survey: all ## Run other projects' tests on glibc and on parkline; needs tests/survey/packages.txt
	tests/survey/run $(LIB)

abi-check: ## Check that the binary interface is whole, on both architectures
abi-baseline: ## Record the binary interface, after adding to it
abi-check abi-baseline: all
	CARGO_TARGET_DIR=$(abspath $(TARGET))/cross scripts/cross-aarch64 $(CARGO) build --release --locked --lib
	packaging/abi $(@:abi-%=%) '$(CC)' $(LIB)
	packaging/abi $(@:abi-%=%) aarch64-linux-gnu-gcc $(TARGET)/cross/aarch64-unknown-linux-gnu/release

### Benchmarks, for an idle machine (docs/performance.md)

bench: all ## Time real programs and the yardstick beside other libraries; takes ONLY, and ARGS=--help
	@benches/run $(LIB) --only=$(PATTERN) $(ARGS)

# Benchmarks always unwind, so they get a folder of their own and leave the libraries as they are.
bench-primitives: ## Time the Rust types; takes ONLY
	CRITERION_HOME=$(abspath $(TARGET))/criterion $(CARGO) bench --locked -p parkline \
	    --target-dir $(TARGET)/bench --bench primitives -- $(PATTERN)

sim-cores: ## Compare with glibc on 8 and 64 simulated cores
	$(SIM) cores $(ARGS)
