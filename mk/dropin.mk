# The preload beside wrappers, plug-ins, race checkers and sandboxes.

.PHONY: test-dropin test-valgrind test-browsers survey

test: test-dropin
## test-dropin: Check wrappers and deep-bound plug-ins under the preload
test-dropin: all
	tests/dropin/check $(LIB)

# These two need Debian packages that .ci/steps/30-test-all names.
test-all: test-valgrind test-browsers
## test-valgrind: Check Helgrind and DRD, through the preload and the C API
test-valgrind: all
	tests/dropin/valgrind $(LIB)

## test-browsers: Run Firefox and Chromium in their sandboxes, under the preload
test-browsers: all
	tests/dropin/browsers $(LIB)

## survey: Run other projects' tests on glibc and on parkline; needs tests/survey/packages.txt
survey: all
	tests/survey/run $(LIB)
