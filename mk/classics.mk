# The classical toolbox: its table of locks and its worked problems.

CLASSICS := $(TARGET)/classics
CLASSICS_CC = mkdir -p $(@D) && $(CC) $(CFLAGS) $(WARNINGS) -D_GNU_SOURCE -pthread $< -o $@ $(LINK)
PROBLEMS := $(patsubst c-examples/classics/%.c,$(CLASSICS)/problems/%,$(wildcard c-examples/classics/*.c))

.PHONY: classics problems test-classics
test: test-classics

$(CLASSICS)/problems/%: c-examples/classics/%.c c-examples/classics/problem.h include/parkline.h | libs
	@$(CLASSICS_CC)

# Symbols are bound at load, so that no thread stops at a lock's door to look one up.
$(CLASSICS)/table: benches/classics/table.c benches/classics/locks.h benches/bench.h include/parkline.h | libs
	@$(CLASSICS_CC) -Wl,-z,now

## classics: Print the table of classical locks; ARGS="MILLISECONDS THREADS"
classics: $(CLASSICS)/table
	@$< $(ARGS)

# Status 77 is a problem that this machine cannot show.
## problems: Run the worked textbook problems
problems: $(PROBLEMS)
	@for problem in $^; do \
	    echo "== $${problem##*/}"; $$problem || [ $$? = 77 ] || exit 1; \
	done

## test-classics: Check the problems and the table
test-classics: problems $(CLASSICS)/table
	$(CLASSICS)/table 20 3 >$(CLASSICS)/table.txt || { cat $(CLASSICS)/table.txt; exit 1; }
	grep '^strict alternation .* stuck when alone' $(CLASSICS)/table.txt
