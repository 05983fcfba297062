/* The bounded buffer. */
#include <parkline.h>

#include "check.h"

enum { CAPACITY = 3 };

static parkline_buffer_t *buffer;
static size_t size;

static void begin(size_t item_size, int pshared) {
    size = parkline_buffer_size(CAPACITY, item_size);
    buffer = shared_memory(size);
    OK(parkline_buffer_init(buffer, size, CAPACITY, item_size, pshared));
}

static void *produce(void *into) {
    for (long item = 1; item <= 500; item++) OK(parkline_buffer_put(into, &item));
    return NULL;
}

static void *consume(void *unused) {
    long item, sum = 0, error;
    while (!(error = parkline_buffer_take(buffer, &item))) sum += item;
    CHECK_EQ(error, EPIPE);
    return (void)unused, (void *)sum;
}

static void a_crowd_loses_nothing_and_a_cancelled_taker_holds_nobody_up(void) {
    for (int pshared = 0; pshared < 2; pshared++) {
        begin(sizeof(long), pshared);
        pthread_t cancelled = spawn_blocked(consume, NULL);
        pthread_t consumers[] = {spawn(consume, NULL), spawn(consume, NULL)};
        OK(pthread_cancel(cancelled));
        CHECK(join(cancelled) == PTHREAD_CANCELED);
        pthread_t producer = spawn(produce, buffer);
        produce(buffer);
        join(producer);
        OK(parkline_buffer_close(buffer));
        CHECK_EQ((long)join(consumers[0]) + (long)join(consumers[1]), 500 * 501);
    }
}

static void *put_in_vain(void *item) {
    CHECK_EQ(parkline_buffer_put(buffer, item), EPIPE);
    return NULL;
}

static void it_is_bounded_and_closing_keeps_what_it_holds(void) {
    for (int pshared = 0; pshared < 2; pshared++) {
        char item[3] = "a!";
        size_t count;
        struct timespec deadline = in_ms(CLOCK_REALTIME, 5);
        begin(sizeof item, pshared);
        CHECK_EQ(parkline_buffer_trytake(buffer, item), EAGAIN);
        CHECK_EQ(parkline_buffer_clocktake(buffer, item, CLOCK_REALTIME, &deadline), ETIMEDOUT);
        CHECK(has_passed(CLOCK_REALTIME, deadline));
        for (int i = 0; i < CAPACITY; i++, item[0]++)
            OK(parkline_buffer_clockput(buffer, item, CLOCK_REALTIME, &deadline));
        CHECK_EQ(parkline_buffer_tryput(buffer, item), EAGAIN);
        CHECK_EQ(parkline_buffer_clockput(buffer, item, CLOCK_REALTIME, &deadline), ETIMEDOUT);
        pthread_t blocked = spawn_blocked(put_in_vain, item);
        OK(parkline_buffer_close(buffer));
        join(blocked);
        OK(parkline_buffer_count(buffer, &count));
        CHECK_EQ(count, CAPACITY);
        for (int i = 0; i < CAPACITY; i++) {
            OK(parkline_buffer_take(buffer, item));
            CHECK(item[0] == 'a' + i && item[1] == '!');
        }
        CHECK_EQ(parkline_buffer_trytake(buffer, item), EPIPE);
    }
}

static void processes_may_map_it_at_different_addresses(void) {
    int file = memfd_create("buffer", 0);
    size = parkline_buffer_size(CAPACITY, sizeof(long));
    OK(ftruncate(file, size));
    buffer = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    OK(parkline_buffer_init(buffer, size, CAPACITY, sizeof(long), PARKLINE_PROCESS_SHARED));
    pid_t child = fork();
    if (child == 0) {
        void *elsewhere = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
        OK(munmap(buffer, size));
        OK(parkline_buffer_check(elsewhere, size, sizeof(long)));
        produce(elsewhere);
        _exit(parkline_buffer_close(elsewhere));
    }
    CHECK_EQ(consume(NULL), 500 * 501 / 2);
    expect_clean_exit(child);
}

static void die(int signal) { (void)signal, _exit(0); }

static void a_process_that_dies_in_mid_copy_has_put_nothing(void) {
    if (emulated()) return; /* qemu-user has no robust lists. */
    begin(sizeof(long), PARKLINE_PROCESS_SHARED);
    pthread_t consumer = spawn_blocked(consume, NULL);
    pid_t child = fork();
    if (child == 0) {
        signal(SIGSEGV, die);
        parkline_buffer_put(buffer, mmap(NULL, 8, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
        _exit(1);
    }
    expect_clean_exit(child);
    OK(parkline_buffer_put(buffer, &(long){7}));
    OK(parkline_buffer_close(buffer));
    CHECK_EQ(join(consumer), 7);
}

static void bad_shapes_and_foreign_bytes_are_refused(void) {
    CHECK(!parkline_buffer_size(0, 1) && !parkline_buffer_size(1, 0));
    CHECK(!parkline_buffer_size(SIZE_MAX / 2, 4) && !parkline_buffer_size(SIZE_MAX - 8, 1));
    begin(8, PARKLINE_PROCESS_PRIVATE);
    CHECK_EQ(parkline_buffer_check(buffer, size, 8), EINVAL);
    CHECK_EQ(parkline_buffer_put(buffer, NULL), EINVAL);
    CHECK_EQ(parkline_buffer_init(buffer, size - 1, CAPACITY, 8, 0), EINVAL);
    CHECK_EQ(parkline_buffer_init(buffer, size, CAPACITY, 8, 2), EINVAL);
    begin(8, PARKLINE_PROCESS_SHARED);
    CHECK_EQ(parkline_buffer_check(buffer, size - 1, 8), EINVAL);
    CHECK_EQ(parkline_buffer_check(buffer, size, 4), EINVAL);
    for (int byte = 0; byte < 256; byte += 85)
        CHECK_EQ(parkline_buffer_check(memset(buffer, byte, size), size, 8), EINVAL);
    OK(munmap(buffer, size));
    CHECK_EQ(parkline_buffer_check(buffer, 0, 8), EINVAL);
}

int main(void) {
    RUN(a_crowd_loses_nothing_and_a_cancelled_taker_holds_nobody_up);
    RUN(it_is_bounded_and_closing_keeps_what_it_holds);
    RUN(processes_may_map_it_at_different_addresses);
    RUN(a_process_that_dies_in_mid_copy_has_put_nothing);
    RUN(bad_shapes_and_foreign_bytes_are_refused);
}
