# The classical toolbox: its table of locks, its worked problems and its RCU benchmark.

CLASSICS := $(TARGET)/classics
CLASSICS_CC = mkdir -p $(@D) && $(CC) $(CFLAGS) $(WARNINGS) -D_GNU_SOURCE -pthread $< -o $@ $(LINK)
PROBLEMS := $(patsubst c-examples/classics/%.c,$(CLASSICS)/problems/%,$(wildcard c-examples/classics/*.c))

.PHONY: classics problems test-classics test-rcu-bench bench-rcu
test: test-classics
test-all: test-rcu-bench

$(CLASSICS)/problems/%: c-examples/classics/%.c c-examples/classics/problem.h include/parkline.h | libs
	@$(CLASSICS_CC)

# Symbols are bound at load, so that no thread stops at a lock's door to look one up.
$(CLASSICS)/table: benches/classics/table.c $(wildcard benches/classics/*.h) include/parkline.h | libs
	@$(CLASSICS_CC) -Wl,-z,now

$(CLASSICS)/rcu: benches/classics/rcu.c benches/classics/bench.h include/parkline.h | libs
	@$(CLASSICS_CC) -lurcu-memb -lurcu-common || { echo "bench-rcu needs liburcu-dev" >&2; exit 1; }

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

## test-rcu-bench: Run the RCU benchmark briefly; its readers check every version that they see
test-rcu-bench: $(CLASSICS)/rcu
	timeout 600 $< 10

## bench-rcu: Measure RCU beside liburcu; ARGS="MILLISECONDS READERS"
bench-rcu: $(CLASSICS)/rcu
	@$< $(ARGS)
