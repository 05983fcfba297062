/* Readers share a room that a writer needs alone. When a reader is inside and a writer waits, does
 * a second reader go in? If readers are preferred it does, and writers can starve. If writers are
 * preferred, they shut the door on new readers, who can starve instead. */
#include "problem.h"

static bool prefer_writers;
static parkline_fifosem_t room, door, porch;
static struct group readers, writers;
static _Atomic int reading, writing, visits, first_visitor;

static void begin_reading(void) {
    P(&porch); /* Only one reader queues at the door, so a writer is never behind a crowd. */
    P(&door);
    join_group(&readers, &room);
    V(&door);
    V(&porch);
}

static void visit(int kind) {
    if (visits++ == 0) first_visitor = kind;
    work();
}

static void read_once(int kind) {
    begin_reading();
    reading++;
    visit(kind);
    EXPECT(writing == 0);
    reading--;
    leave_group(&readers, &room);
}

static void write_once(int kind) {
    if (prefer_writers) join_group(&writers, &door);
    P(&room);
    writing++;
    visit(kind);
    EXPECT(writing == 1 && reading == 0);
    writing--;
    V(&room);
    if (prefer_writers) leave_group(&writers, &door);
}

static void come_and_go(int thread) {
    for (int i = 0; i < 50; i++) thread < 2 ? write_once('w') : read_once('r');
}

static int who_goes_first(bool writers_preferred) {
    struct task writer, second_reader;
    prefer_writers = writers_preferred;
    run_threads(5, come_and_go);

    visits = 0;
    begin_reading();
    start(&writer, write_once, 'w');
    AWAIT(value_of(&room) < 0);
    start(&second_reader, read_once, 'r');
    AWAIT(visits > 0 || value_of(&door) < 0);
    leave_group(&readers, &room);
    finish(&writer);
    finish(&second_reader);
    printf("%s preferred: the %s went first\n", prefer_writers ? "writers" : "readers",
           first_visitor == 'w' ? "waiting writer" : "later reader");
    return first_visitor;
}

int main(void) {
    parkline_fifosem_init(&room, 1);
    parkline_fifosem_init(&door, 1);
    parkline_fifosem_init(&porch, 1);
    EXPECT(who_goes_first(false) == 'r');
    EXPECT(who_goes_first(true) == 'w');
}
