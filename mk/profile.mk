# What `parkline profile` costs on real programs.

.PHONY: bench-profile

bench-profile: all
	benches/profile-overhead $(LIB)/parkline
