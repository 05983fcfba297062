# `parkline profile`: the locks' own tests while it records.

.PHONY: test-profile

test-all: test-profile
## test-profile: Run the preload's C tests while the profiler records
test-profile: all
	LIB=$(LIB) RUNNER=$(abspath scripts/under-profile) scripts/c-tests '\(preload'
