.PHONY: bench-attach

bench-attach: all
	benches/attach $(LIB)
