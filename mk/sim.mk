# The simulator. docs/simulator.md says what it models, and how far to trust it.

SIM := $(TARGET)/sim/parkline-sim

.PHONY: sim test-sim test-sim-schedules sim-long sim-costs sim-trust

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

# These two need an otherwise idle machine, and the second the results of `make bench`.
## sim-costs: Measure this machine's costs for the simulator
sim-costs: sim
	$(SIM) measure > $(TARGET)/costs.txt
	mv $(TARGET)/costs.txt sim/costs.txt

## sim-trust: Compare simulated speeds with those of `make bench`
sim-trust: sim
	$(SIM) trust --ms 150 $(TARGET)/yardstick.json
