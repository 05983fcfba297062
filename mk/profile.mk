# `parkline profile`: the locks' own tests while it records, and what it costs on real programs.

.PHONY: test-profile bench-profile

test: test-profile

test-profile: all
	LIB=$(LIB) RUNNER=$(abspath scripts/under-profile) scripts/c-tests '\(preload'

bench-profile: all
	benches/profile-overhead $(LIB)/parkline
