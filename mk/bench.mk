# Benchmarks. Run them on an otherwise idle machine; docs/performance.md has the method.

PRELOAD := $(LIB)/libparkline_preload.so

.PHONY: bench bench-sweep bench-losses bench-programs sim-cores plots

bench: libs
	benches/yardstick/run $(PRELOAD) --json $(TARGET)/yardstick.json

bench-sweep: libs
	benches/sweep/run $(PRELOAD) --json $(TARGET)/sweep.json

bench-losses: libs
	benches/losses $(PRELOAD) --only '$(ONLY)' $(ARGS)

bench-programs: all
	benches/programs $(LIB)

# Simulated, so it needs no idle machine. ONLY is a list of words, of which a shape's name has one.
sim-cores: sim
	$(SIM) cores --json $(TARGET)/cores.json $(ARGS) $(ONLY)

# Draws the last results of `bench` and `bench-sweep`.
plots:
	benches/plot $(TARGET) docs
