/* One release's side of tests/formats/run: peer store|check|abandon|inherit FILE */
#include "objects.h"

static struct objects *objects;

static void die(int signal) { (void)signal, _exit(0); }

/* Dies with a robust mutex, and in the middle of a put. */
static void abandon_locks(void) {
    OK(pthread_mutex_lock(&objects->mutexes[STURDY]));
    signal(SIGSEGV, die);
    parkline_buffer_put(&objects->buffer, mmap(NULL, 8, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
    _exit(1);
}

static void inherit_locks(void) {
    long item = 5;
    CHECK(recover(&objects->mutexes[STURDY], pthread_mutex_lock(&objects->mutexes[STURDY])));
    OK(pthread_mutex_unlock(&objects->mutexes[STURDY]));
    CHECK_EQ(parkline_buffer_trytake(&objects->buffer, &item), EAGAIN);
    OK(parkline_buffer_put(&objects->buffer, &(long){6}));
    OK(parkline_buffer_take(&objects->buffer, &item));
    CHECK_EQ(item, 6);
}

int main(int count, char **arguments) {
    CHECK_EQ(count, 3);
    const char *command = arguments[1];
    objects = map_file(arguments[2], sizeof *objects);
    if (!strcmp(command, "store")) store(objects);
    else if (!strcmp(command, "check")) check(objects);
    else if (!strcmp(command, "abandon")) abandon_locks();
    else CHECK(!strcmp(command, "inherit")), inherit_locks();
}
