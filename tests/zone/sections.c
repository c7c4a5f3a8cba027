/* Read sections, one step at a time. threads.c has the races. */
#include <pthread.h>
#include <sched.h>
#include <sys/mman.h>

#include "support.h"
#include "zone/holds.h"

#define SIZE 1000
#define MAX_HANDLES 2000
static ebb_handle handles[MAX_HANDLES];

TEST(a_zone_without_readers_never_waits) {
    ebb_zone *const zone = new_zone(MIB, 0);
    for (size_t i = 0; i < 3000; i++)
        handles[i % 2] = new_filled(zone, SIZE + i, EBB_HANDLE_EVICTABLE);
    ebb_handle_free(zone, handles[0]);
    assert_int_equal(stats_of(zone).retired_bytes, 0);
    assert_int_equal(ebb_zone_compact(zone, SIZE_MAX), 0);
    assert_true(stats_of(zone).evictions > 0);
    assert_int_equal(stats_of(zone).grace_periods, 0);
    end_zone(zone);
}

TEST(grace_periods_are_batched) {
    ebb_zone *const zone = new_zone(MIB, EBB_ZONE_READERS);
    for (size_t i = 0; i < 10000; i++)
        ebb_handle_free(zone, new_filled(zone, SIZE, 0));
    assert_in_range(stats_of(zone).grace_periods, 1, 11);
    for (size_t i = 0; i < 10000; i++)
        new_filled(zone, SIZE, EBB_HANDLE_EVICTABLE);
    assert_true(stats_of(zone).grace_periods < stats_of(zone).evictions / 25);
    end_zone(zone);
}

TEST(a_repeated_read_writes_nothing_to_the_zone) {
    ebb_zone *const zone = new_zone(MIB, 0);
    const ebb_handle handle = new_filled(zone, SIZE, EBB_HANDLE_EVICTABLE);
    char *const base = (char *)ebb_zone_address(zone, 1) - 1;
    for (int round = 0; round < 2; round++) {
        ebb_read read = 0;
        size_t size = 0;
        const void *const bytes = ebb_handle_read_begin(zone, handle, &size, &read);
        assert_int_equal(size, SIZE);
        assert_true(pattern_holds(bytes, size, handle));
        ebb_handle_read_end(zone, &read);
        assert_int_equal(mprotect(base, MIB, round == 0 ? PROT_READ : PROT_READ | PROT_WRITE), 0);
    }
    end_zone(zone);
}

TEST(bytes_outlast_a_free_or_resize_until_the_section_ends) {
    ebb_zone *const zone = new_zone(64 * KIB, 0);
    const size_t new_sizes[] = {0, 10, SIZE - 100, 3 * SIZE};
    ebb_read reads[COUNT_OF(new_sizes)];
    const void *bytes[COUNT_OF(new_sizes)];
    for (size_t i = 0; i < COUNT_OF(new_sizes); i++) {
        handles[i] = new_filled(zone, SIZE, 0);
        new_filled(zone, 1, 0);
        bytes[i] = ebb_handle_read_begin(zone, handles[i], NULL, &reads[i]);
        assert_true(ebb_handle_resize(zone, handles[i], new_sizes[i]));
    }
    ebb_handle_free(zone, handles[0]);
    for (void *block; (block = ebb_zone_alloc(zone, 24)) != NULL;)
        memset(block, 0, 24);
    assert_int_equal(errno, EAGAIN);
    for (size_t i = 0; i < COUNT_OF(new_sizes); i++) {
        assert_true(pattern_holds(bytes[i], SIZE, handles[i]));
        ebb_handle_read_end(zone, &reads[i]);
    }
    assert_non_null(ebb_zone_alloc(zone, 3 * SIZE));
    end_zone(zone);
}

TEST(a_call_inside_a_section_refuses_rather_than_wait_for_itself) {
    ebb_zone *const zone = new_zone(MIB, 0);
    fill_zone(zone, SIZE, EBB_HANDLE_EVICTABLE, handles, MAX_HANDLES);
    ebb_read read = 0;
    assert_non_null(ebb_handle_read_begin(zone, handles[5], NULL, &read));
    new_filled(zone, 10, 0);
    assert_fails_with(EAGAIN, ebb_handle_alloc(zone, 100 * KIB, 0));
    assert_fails_with(EAGAIN, ebb_handle_resize(zone, handles[9], 100 * KIB));
    assert_fails_with(EAGAIN, ebb_zone_compact(zone, SIZE_MAX) >= 0);
    assert_fails_with(ENOMEM, ebb_handle_alloc(zone, MIB - KIB, 0));
    assert_int_equal(stats_of(zone).evictions, 0);
    ebb_handle_read_end(zone, &read);
    new_filled(zone, 100 * KIB, 0);
    end_zone(zone);
}

TEST(a_section_on_one_zone_hinders_only_zones_with_readers) {
    ebb_zone *const read_zone = new_zone(64 * KIB, 0);
    ebb_read read = 0;
    assert_non_null(ebb_handle_read_begin(read_zone, new_filled(read_zone, 1, 0), NULL, &read));
    for (unsigned flags = 0; flags <= EBB_ZONE_READERS; flags += EBB_ZONE_READERS) {
        ebb_zone *const zone = new_zone(MIB, flags);
        fill_zone(zone, SIZE, EBB_HANDLE_EVICTABLE, handles, MAX_HANDLES);
        assert_int_equal(ebb_handle_alloc(zone, 100 * KIB, 0) != 0, flags == 0);
        end_zone(zone);
    }
    ebb_handle_read_end(read_zone, &read);
    end_zone(read_zone);
}

/* A compaction gives up on a hold after some seconds. The test's own thread decides when its hold
 * ends, so this one outwaits it however late that thread is scheduled. */
static void *compact_whole(void *zone) {
    int result = -1;
    do
        result = ebb_zone_compact(zone, SIZE_MAX);
    while (result < 0 && errno == EAGAIN);
    return result == 0 ? zone : NULL;
}

/* Relaxed: the test only watches for a step, and orders nothing by it. */
static void await_window(ebb_zone *zone) {
    while (atomic_load_explicit(&zone->window, memory_order_relaxed) == 0)
        sched_yield();
}

TEST(compaction_waits_for_a_section_with_the_lock_dropped) {
    ebb_zone *const zone = new_zone(MIB, 0);
    const ebb_handle gone = new_filled(zone, 100, 0);
    const ebb_handle handle = new_filled(zone, 100 * KIB, 0);
    ebb_handle_free(zone, gone);
    ebb_read early = 0;
    ebb_read late = 0;
    const void *const bytes = ebb_handle_read_begin(zone, handle, NULL, &early);
    pthread_t mover;
    assert_int_equal(pthread_create(&mover, NULL, compact_whole, zone), 0);
    await_window(zone);

    /* This one is inside the window, so it holds the slot. */
    assert_ptr_equal(ebb_handle_read_begin(zone, handle, NULL, &late), bytes);
    assert_int_equal(holds_seen(slot_at(zone, index_in(handle))), 1);
    ebb_handle_read_end(zone, &early);
    ebb_handle_free(zone, new_filled(zone, 10, 0));
    assert_int_equal(stats_of(zone).moved_bytes, 0);
    assert_true(pattern_holds(bytes, 100 * KIB, handle));
    ebb_handle_read_end(zone, &late);

    void *result = NULL;
    pthread_join(mover, &result);
    assert_non_null(result);
    assert_ptr_not_equal(address_of(zone, handle), bytes);
    assert_intact(zone, handle, 100 * KIB);
    assert_true(stats_of(zone).fragmentation == 0);
    end_zone(zone);
}

TEST(a_block_that_stays_held_is_not_moved) {
    ebb_zone *const zone = new_zone(MIB, EBB_ZONE_READERS);
    const ebb_handle gone = new_filled(zone, 100, 0);
    const ebb_handle handle = new_filled(zone, SIZE, 0);
    const char *const bytes = address_of(zone, handle);
    ebb_handle_free(zone, gone);
    /* As a reader would that came in just after the grace period had begun. */
    struct slot *const slot = slot_at(zone, index_in(handle));
    assert_true(hold_try(slot, false));
    pthread_t mover;
    assert_int_equal(pthread_create(&mover, NULL, compact_whole, zone), 0);
    while (stats_of(zone).grace_periods < 3)
        sched_yield();
    assert_int_equal(stats_of(zone).moved_bytes, 0);
    hold_drop(slot);
    void *result = NULL;
    pthread_join(mover, &result);
    assert_non_null(result);
    assert_ptr_not_equal(address_of(zone, handle), bytes);
    end_zone(zone);
}

TEST(a_block_freed_during_a_grace_period_is_kept_only_if_held) {
    ebb_zone *const zone = new_zone(MIB, 0);
    const ebb_handle held = new_filled(zone, SIZE, 0);
    const ebb_handle unheld = new_filled(zone, 5 * SIZE, 0);
    ebb_read read = 0;
    const void *const bytes = ebb_handle_read_begin(zone, held, NULL, &read);
    pthread_t mover;
    assert_int_equal(pthread_create(&mover, NULL, compact_whole, zone), 0);
    await_window(zone);
    /* As a reader would whose section the grace period does not wait for. */
    struct slot *const slot = slot_at(zone, index_in(held));
    assert_true(hold_try(slot, false));
    ebb_handle_free(zone, held);
    ebb_handle_free(zone, unheld);
    ebb_handle_read_end(zone, &read);
    pthread_join(mover, NULL);
    assert_int_equal(stats_of(zone).retired_bytes, movable_bytes_for(SIZE));
    assert_true(pattern_holds(bytes, SIZE, held));
    hold_drop(slot);
    end_zone(zone);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_zone_without_readers_never_waits),
        cmocka_unit_test(grace_periods_are_batched),
        cmocka_unit_test(a_repeated_read_writes_nothing_to_the_zone),
        cmocka_unit_test(bytes_outlast_a_free_or_resize_until_the_section_ends),
        cmocka_unit_test(a_call_inside_a_section_refuses_rather_than_wait_for_itself),
        cmocka_unit_test(a_section_on_one_zone_hinders_only_zones_with_readers),
        cmocka_unit_test(compaction_waits_for_a_section_with_the_lock_dropped),
        cmocka_unit_test(a_block_that_stays_held_is_not_moved),
        cmocka_unit_test(a_block_freed_during_a_grace_period_is_kept_only_if_held),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
