# The preload beside wrappers, plug-ins, race checkers and sandboxes.

.PHONY: test-dropin test-valgrind test-browsers survey

test: test-dropin
test-dropin: all
	tests/dropin/check $(LIB)

# These two need the Debian packages that .ci/steps/35-dropin names.
test-valgrind: all
	tests/dropin/valgrind $(LIB)

test-browsers: all
	tests/dropin/browsers $(LIB)

# Needs those in tests/survey/packages.txt.
survey: all
	tests/survey/run $(LIB)
