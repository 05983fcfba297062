# The Rust crate's benchmarks and its longer checks.

.PHONY: bench-primitives test-features test-parking-lot

# Benchmarks always unwind, so they get a folder of their own and leave the libraries as they are.
## bench-primitives: Measure the Rust types; ONLY=REGEX chooses among them
bench-primitives:
	CRITERION_HOME=$(abspath $(TARGET))/criterion $(CARGO) bench --locked -p parkline \
	    --target-dir $(TARGET)/bench --bench primitives -- $(if $(ONLY),'$(ONLY)')

test-all: test-features
## test-features: Check that the crate builds with its optional features
test-features:
	$(CARGO) check --locked -p parkline --no-default-features --features arc_lock,serde

## test-parking-lot: Run parking_lot's tests, and two of its users', on the crate
test-parking-lot:
	scripts/parking-lot-tests $(ONLY)
