# The Rust benchmarks. ONLY is a regular expression over their names.

.PHONY: bench-primitives

# Benchmarks always unwind, so they get a folder of their own and leave the libraries as they are.
## bench-primitives: Measure the Rust types; ONLY=REGEX chooses among them
bench-primitives:
	CRITERION_HOME=$(abspath $(TARGET))/criterion $(CARGO) bench --locked -p parkline \
	    --target-dir $(TARGET)/bench --bench primitives -- $(if $(ONLY),'$(ONLY)')
