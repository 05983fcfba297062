# `parkline profile`: the locks' own tests while it records, and what it costs on real programs.

.PHONY: test-profile bench-profile bench-recording

test-all: test-profile
## test-profile: Run the preload's C tests while the profiler records
test-profile: all
	LIB=$(LIB) RUNNER=$(abspath scripts/under-profile) scripts/c-tests '\(preload'

## bench-profile: Measure what the profiler costs real programs (ONLY=regex)
bench-profile: all
	benches/profile-overhead $(LIB)/parkline --only '$(ONLY)'

## bench-recording: Time the programs of bench-programs under `profile`, beside `run`
bench-recording: all
	benches/programs $(BENCH_OPTIONS) --recording $(LIB)/parkline
