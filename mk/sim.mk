# The simulator. docs/simulator.md says what it models, and how far to trust it.

SIM := $(TARGET)/sim/parkline-sim

.PHONY: sim

sim:
	$(CARGO) build --locked -p parkline-sim --profile sim
