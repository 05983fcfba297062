# Benchmarks. Run them on an otherwise idle machine; docs/performance.md has the method.
# ONLY picks rows, and ARGS passes other options: each script's --help describes both.

PRELOAD := $(LIB)/libparkline_preload.so
BENCH_OPTIONS = $(PRELOAD) --only '$(value ONLY)' $(ARGS)

.PHONY: bench bench-sweep bench-losses bench-programs bench-instructions sim-cores plots

# A missed target leaves the figures, and then it is the summary that fails.
bench: libs
	@rm -f $(TARGET)/yardstick.json
	benches/yardstick/run $(BENCH_OPTIONS) --json $(TARGET)/yardstick.json || test -s $(TARGET)/yardstick.json
	@benches/summary $(PRELOAD) $(TARGET)/yardstick.json

bench-sweep: libs
	@python3 benches/machine.py && echo
	@benches/sweep/run $(BENCH_OPTIONS) --json $(TARGET)/sweep.json

bench-losses bench-programs bench-instructions: bench-%: libs
	benches/$* $(BENCH_OPTIONS)

# Simulated, so it needs no idle machine.
sim-cores: sim
	$(SIM) cores --json $(TARGET)/cores.json $(ARGS) $(ONLY)

# Draws the last results of `bench`, `bench-sweep` and `sim-cores`, or of those that have run.
plots:
	benches/plot $(TARGET) docs
