# Benchmarks. Run them on an otherwise idle machine; docs/performance.md has the method.

PRELOAD := $(LIB)/libparkline_preload.so

.PHONY: bench bench-sweep bench-losses bench-programs plots

bench: libs
	benches/yardstick/run $(PRELOAD) --json $(TARGET)/yardstick.json

bench-sweep: libs
	benches/sweep/run $(PRELOAD) --json $(TARGET)/sweep.json

bench-losses: libs
	benches/losses $(PRELOAD) --only '$(ONLY)' $(ARGS)

bench-programs: all
	benches/programs $(LIB)

# Draws the last results of `bench` and `bench-sweep`.
plots:
	benches/plot $(TARGET) docs
