/* Bits, lists, text and locks. */
#include <errno.h>
#include <limits.h>
#include <pthread.h>
#include <sched.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/fault.h"
#include "base/list.h"
#include "base/lock.h"
#include "base/text.h"
#include "support/checks.h"

TEST(every_bit_range_has_its_ends_and_its_count) {
    for (uint32_t first = 0; first < 64; first++) {
        uint64_t expected = 0;
        for (uint32_t count = 1; first + count <= 64; count++) {
            expected |= bit(first + count - 1);
            REQUIRE_EQUAL(bit_range(first, count), expected);
            REQUIRE_EQUAL(lowest_bit(expected), first);
            REQUIRE_EQUAL(highest_bit(expected), first + count - 1);
            REQUIRE_EQUAL(count_bits(expected), count);
        }
    }
}

TEST(bits_are_counted_as_the_compiler_counts_them) {
    REQUIRE_EQUAL(count_bits(0), 0);
    for (size_t i = 0; i < 1000; i++) {
        const uint64_t word = random_word() >> i % 64;
        REQUIRE_EQUAL(count_bits(word), __builtin_popcountll(word));
    }
}

TEST(rounding_is_right_around_every_power_of_two) {
    REQUIRE(!is_power_of_two(0));
    REQUIRE_EQUAL(power_of_two_above(1), 1);
    for (uint32_t shift = 2; shift < 63; shift++) {
        const size_t unit = bit(shift);
        REQUIRE(is_power_of_two(unit));
        REQUIRE(!(is_power_of_two(unit - 1) || is_power_of_two(unit + 1)));
        for (size_t value = unit - 1; value <= unit + 1; value++) {
            const size_t above = value > unit ? 2 * unit : unit;
            REQUIRE_EQUAL(power_of_two_above(value), above);
            REQUIRE_EQUAL(align_up(value, unit), above);
            REQUIRE_EQUAL((uintptr_t)align_pointer_up((char *)value, unit), above);
            REQUIRE_EQUAL(align_down(value, unit), value < unit ? 0 : unit);
        }
    }
}

#define LINKS 8

TEST(a_list_keeps_the_order_that_an_array_would) {
    struct link links[LINKS];
    int ranks[LINKS] = {0}; /* where each link belongs, or 0 if it is out */
    struct list list = {0};
    size_t count = 0;
    for (int step = 1; step < 5000; step++) {
        const size_t i = random_below(LINKS);
        count = ranks[i] ? count - 1 : count + 1;
        ranks[i] = ranks[i] ? 0 : random_below(2) ? step : -step;
        (ranks[i] == 0  ? list_remove
         : ranks[i] > 0 ? list_push_back
                        : list_push_front)(&list, &links[i]);

        const struct link *last = NULL;
        size_t seen = 0;
        LIST_EACH (at, &list) {
            REQUIRE(list_link_is_sound(&list, at) && ranks[at - links] != 0);
            REQUIRE(!last || ranks[last - links] < ranks[at - links]);
            last = at;
            seen++;
        }
        REQUIRE_EQUAL(seen, count);
        REQUIRE(list_last(&list) == last);
    }
}

__attribute__((format(printf, 1, 2))) static void assert_like_printf(const char *format, ...) {
    char ours[128];
    char theirs[sizeof ours];
    struct text text = text_to_buffer(ours, sizeof ours);
    va_list arguments;
    va_start(arguments, format);
    ebb_text_vformat(&text, format, arguments);
    va_end(arguments);
    va_start(arguments, format);
    const int length = vsnprintf(theirs, sizeof theirs, format, arguments);
    va_end(arguments);
    REQUIRE(ebb_text_finish(&text));
    REQUIRE(strcmp(ours, theirs) == 0);
    REQUIRE_EQUAL(text.length, length);
}

TEST(text_is_formatted_as_printf_would) {
    assert_like_printf("%d %d %d %ld %ld", 0, -1, INT_MIN, LONG_MIN, LONG_MAX);
    assert_like_printf("%u %lu %zu %x %lx", UINT_MAX, ULONG_MAX, SIZE_MAX, 0xbeefU, ULONG_MAX);
    assert_like_printf("[%5d] [%-5d] [%05u] [%02x] [%*zu] [%1d]", -42, 42, 42U, 7U, 6, KIB, 123);
    assert_like_printf("[%s] [%8s] [%-*s] [%.*s] [%s]", "ebb", "ebb", 8, "ebb", 2, "ebb", "");
    assert_like_printf("%c%3c 100%% %p", 'a', 'b', (void *)&errno);
}

TEST(text_that_does_not_fit_is_cut_and_counted) {
    for (size_t capacity = 0; capacity < 8; capacity++) {
        char ours[] = "#########";
        char theirs[] = "#########";
        struct text text = text_to_buffer(ours, capacity);
        ebb_text_format(&text, "%s%d", "ebb", 12);
        REQUIRE(ebb_text_finish(&text));
        REQUIRE_EQUAL(text.length, snprintf(theirs, capacity, "%s%d", "ebb", 12));
        REQUIRE(memcmp(ours, theirs, sizeof ours) == 0);
    }
}

TEST(text_reaches_a_file_through_a_small_buffer) {
    int ends[2];
    char buffer[3];
    char received[32] = "";
    REQUIRE_EQUAL(pipe(ends), 0);
    struct text text = text_to_file(ends[1], buffer, sizeof buffer);
    ebb_text_format(&text, "%s %d", "low water", 1234);
    REQUIRE(ebb_text_finish(&text));
    REQUIRE(read(ends[0], received, sizeof received - 1) > 0);
    REQUIRE(strcmp(received, "low water 1234") == 0);

    text = text_to_file(ends[0], buffer, sizeof buffer);
    errno = EDOM;
    ebb_text_format(&text, "to the wrong end");
    REQUIRE(!ebb_text_finish(&text));
    REQUIRE_EQUAL(text.error, EBADF);
    REQUIRE_EQUAL(errno, EDOM);
}

static void die(void *unused) {
    (void)unused;
    ebb_die("ebbmalloc: %s %d", "last words", 7);
}

TEST(dying_prints_a_line_and_aborts) {
    assert_aborts_saying(die, NULL, "ebbmalloc: last words 7\n");
}

static struct lock lock, other_lock;
static size_t guarded;

#define CONTENDERS 6
#define ROUNDS 5000

static void *count_under_lock(void *unused) {
    for (size_t i = 0; i < ROUNDS; i++) {
        errno = EDOM;
        lock_acquire(&lock, RANK_PAGES);
        const size_t seen = guarded;
        /* Sends the others to the futex. */
        if (i % 1000 == 0)
            sched_yield();
        guarded = seen + 1;
        lock_release(&lock, RANK_PAGES);
        REQUIRE_EQUAL(errno, EDOM);
    }
    return unused;
}

TEST(a_lock_admits_one_thread_and_wakes_all_that_sleep) {
    pthread_t threads[CONTENDERS];
    lock_acquire(&lock, RANK_PAGES);
    for (size_t i = 0; i < CONTENDERS; i++)
        REQUIRE_EQUAL(pthread_create(&threads[i], NULL, count_under_lock, NULL), 0);
    while (lock.state != LOCK_AWAITED)
        sched_yield();
    REQUIRE_EQUAL(guarded, 0);
    lock_release(&lock, RANK_PAGES);
    for (size_t i = 0; i < CONTENDERS; i++)
        pthread_join(threads[i], NULL);
    REQUIRE_EQUAL(guarded, CONTENDERS * ROUNDS);
}

TEST(a_lock_may_be_tried_in_any_order) {
    lock_acquire(&lock, RANK_PAGES);
    REQUIRE(!lock_try(&lock, RANK_PAGES));
    REQUIRE(lock_try(&other_lock, RANK_CACHE));
    lock_release(&lock, RANK_PAGES);
    lock_release(&other_lock, RANK_CACHE);
    REQUIRE(lock_try(&lock, RANK_PAGES));
}

TEST(the_holder_of_all_locks_passes_through_them_and_keeps_them) {
    lock_acquire(&lock, RANK_PAGES);
    ebb_holding_all_locks = true;
    lock_acquire(&lock, RANK_PAGES);
    lock_release(&lock, RANK_PAGES);
    ebb_holding_all_locks = false;
    REQUIRE(!lock_try(&lock, RANK_PAGES));
    lock_release(&lock, RANK_PAGES);
    REQUIRE(lock_try(&lock, RANK_PAGES));
}

static void lock_downwards(void *unused) {
    (void)unused;
    lock_acquire(&lock, RANK_PAGES);
    lock_acquire(&other_lock, RANK_CACHE);
}

static void lock_one_rank_twice(void *unused) {
    (void)unused;
    lock_acquire(&lock, RANK_CLASS);
    lock_acquire(&other_lock, RANK_CLASS);
}

TEST(debug_builds_catch_locks_taken_out_of_rank) {
    if (!EBB_DEBUG)
        skip_because("ranks are checked in debug builds only");
    assert_aborts_saying(lock_downwards, NULL, "assertion failed");
    assert_aborts_saying(lock_one_rank_twice, NULL, "assertion failed");
}
