# The programs in c-examples/. Each exits 0 when it is run with no arguments.
#
# For another target, set CC, RUNNER (a qemu-user command) and LIB, a folder of built libraries.

EXAMPLES := $(patsubst c-examples/%.c,$(LIB)/examples/%,$(wildcard c-examples/*.c))
EXAMPLE_SECONDS := 120

.PHONY: examples test-examples demo

## examples: Build the programs in c-examples/
examples: $(EXAMPLES)

# Libraries in a LIB of the caller's are not ours to build.
$(EXAMPLES): | $(if $(filter file,$(origin LIB)),all)

$(LIB)/examples/%: c-examples/%.c $(wildcard c-examples/*.h include/*.h)
	@mkdir -p $(@D)
	$(CC) $(CFLAGS) $(WARNINGS) -pthread $< -o $@ $(LDFLAGS) $(LINK)

# The program to compare must owe nothing to parkline.
$(LIB)/examples/job_queue: private LINK :=

test: test-examples
## test-examples: Run them
test-examples: examples
	@failed=; for example in $(EXAMPLES); do \
	    if timeout --foreground --kill-after=5 $(EXAMPLE_SECONDS) $(RUNNER) $$example \
	        </dev/null >$$example.log 2>&1; \
	    then echo "ok    $${example##*/}"; \
	    else echo "FAIL  $${example##*/}: exit status $$? (124 is a hang)"; \
	        tail -n 20 $$example.log; failed=1; \
	    fi; \
	done; test -z "$$failed"

## demo: Run a C program on parkline, and compare another with glibc
demo: $(LIB)/examples/counter $(LIB)/examples/job_queue
	@printf '\n== A C program linked against parkline ==\n\n'
	@$(LIB)/examples/counter
	@printf '\n== An unmodified pthread program, on glibc and on parkline ==\n\n'
	@$(LIB)/parkline compare --budget 5s -- $(LIB)/examples/job_queue </dev/null
	@printf '\nNow try your own: %s compare -- PROGRAM\n' $(LIB)/parkline
