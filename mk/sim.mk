# The simulator. docs/simulator.md says what it models, and how far to trust it.

SIM := $(TARGET)/sim/parkline-sim

.PHONY: sim test-sim sim-long sim-costs sim-trust

sim:
	$(CARGO) build --locked -p parkline-sim --profile sim

test: test-sim
test-sim: sim
	$(CARGO) test --locked -p parkline-sim --profile sim
	$(SIM) faults
	$(SIM) check

sim-long: sim
	$(SIM) check --schedules 1000000 --seed $(SEED)

# These two need an otherwise idle machine, and the second the results of `make bench`.
sim-costs: sim
	$(SIM) measure > $(TARGET)/costs.txt
	mv $(TARGET)/costs.txt sim/costs.txt

sim-trust: sim
	$(SIM) trust --runs 3 $(TARGET)/yardstick.json
