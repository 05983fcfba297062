# The loom models. Those that tests/loom/deep.txt names are left to `test-all`.

LOOM = RUSTFLAGS="--cfg loom" timeout --foreground 1800 $(CARGO) test --locked -p parkline --profile loom \
    --target-dir $(TARGET)/loom --test loom --
DEEP_MODELS = $(shell grep '^[a-z]' tests/loom/deep.txt)

.PHONY: loom loom-quick loom-deep

## loom: Check every loom model; ONLY=TEXT chooses those with it in their names
loom:
	$(LOOM) $(ONLY)

test: loom-quick
## loom-quick: Check the models that take a moment each
loom-quick:
	@$(LOOM) --exact $(DEEP_MODELS:%=--skip %)

test-all: loom-deep
## loom-deep: Check the other models
loom-deep:
	@$(LOOM) --exact $(DEEP_MODELS)
