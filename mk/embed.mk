# parkline inside plug-ins.

.PHONY: test-embed

test: test-embed
## test-embed: Load and reload plug-ins that embed parkline
test-embed: libs
	CC='$(CC)' tests/embed/check $(LIB)
