.PHONY: bench-attach

## bench-attach: Measure what `parkline profile --pid` costs its target
bench-attach: all
	benches/attach $(LIB)
