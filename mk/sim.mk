# The simulator. docs/simulator.md says what it models, and how far to trust it.

SIM := $(TARGET)/sim/parkline-sim

.PHONY: sim test-sim test-sim-schedules sim-long sim-cores

## sim: Build the simulator
sim:
	$(CARGO) build --locked -p parkline-sim --profile sim

test: test-sim
## test-sim: Test the simulator, and look for the known stalls on it
test-sim: sim
	$(CARGO) test --locked -p parkline-sim --profile sim
	$(SIM) faults

test-all: test-sim-schedules
## test-sim-schedules: Check 20,000 seeded schedules
test-sim-schedules: sim
	$(SIM) check

## sim-long: Check a million schedules, from SEED
sim-long: sim
	$(SIM) check --schedules 1000000 --seed $(SEED)

## sim-cores: Compare with glibc on 8 and 64 simulated cores
sim-cores: sim
	$(SIM) cores $(ONLY)
