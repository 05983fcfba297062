# Benchmarks. Run them on an otherwise idle machine; docs/performance.md has the method.

.PHONY: bench test-bench

## bench: Time real programs and the yardstick beside other libraries; ARGS=--help lists the rest
bench: all
	@benches/run $(LIB) --only='$(value ONLY)' $(ARGS)

test-all: test-bench
## test-bench: Run one round of a few rows of each table, which check their own results
test-bench: all
	benches/run $(LIB) --rounds 1 --seconds 0 \
	    --only='^(sysbench-threads|short-programs|busy-2|(std-)?ping-pong-2|recovery|queue-200|rcu-.*)$$'
