# Benchmarks. Run them on an otherwise idle machine; docs/performance.md has the method.
# ONLY picks rows, and ARGS passes other options: each script's --help describes both.

PRELOAD := $(LIB)/libparkline_preload.so
BENCH_OPTIONS = $(PRELOAD) --only '$(value ONLY)' $(ARGS)

.PHONY: bench bench-sweep bench-losses bench-programs bench-instructions sim-cores plots

## bench: Time the yardstick beside four other libraries, and print a summary to post
# A missed target leaves the figures, and then it is the summary that fails.
bench: libs
	@rm -f $(TARGET)/yardstick.json
	benches/yardstick/run $(BENCH_OPTIONS) --json $(TARGET)/yardstick.json || test -s $(TARGET)/yardstick.json
	@benches/summary $(PRELOAD) $(TARGET)/yardstick.json

## bench-sweep: Time many shapes of program beside glibc
bench-sweep: libs
	@python3 benches/machine.py && echo
	@benches/sweep/run $(BENCH_OPTIONS) --json $(TARGET)/sweep.json

## bench-losses: Time the work on which parkline comes closest to losing
## bench-programs: Time real programs beside glibc
## bench-instructions: Count the instructions of each uncontended fast path
bench-losses bench-programs bench-instructions: bench-%: libs
	benches/$* $(BENCH_OPTIONS)

## sim-cores: Compare with glibc on 8, 64 and 192 simulated cores
sim-cores: sim
	$(SIM) cores --json $(TARGET)/cores.json $(ARGS) $(ONLY)

## plots: Draw the last results of bench and bench-sweep
plots:
	benches/plot $(TARGET) docs
