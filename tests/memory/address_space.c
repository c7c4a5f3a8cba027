/* What the heap's mappings cost where the kernel counts more than the pages that are in use. */
#include "crew.h"
#include "gauges.h"
#include "held_clock.h"

/* list_mappings sees the buffer that it reads into. */
#define GAUGE_BYTES (4 * MIB)

static size_t bytes_of_mappings(bool (*counts)(const struct mapping *)) {
    size_t count = 0, total = 0;
    for (const struct mapping *each = list_mappings(&count); count-- > 0; each++)
        total += counts(each) ? (size_t)(each->end - each->start) : 0;
    return total - GAUGE_BYTES;
}

static bool is_charged(const struct mapping *mapping) {
    return mapping->charged;
}

/* As vm.overcommit_memory=2 counts. */
static size_t charged_bytes(void) {
    return bytes_of_mappings(is_charged);
}

CASE(a_small_process_is_charged_little) {
    for (size_t size = 16; size < 200 * KIB; size *= 2)
        filled(size);
    REQUIRE_AT_MOST(charged_bytes(), 8 * MIB);
}

CASE_WITH(the_charge_falls_after_a_burst_and_a_trim, .variants = 2) {
    const size_t bytes = GIB, survivors = 8;
    const size_t size = variant ? 100 * KIB : MIB;
    const size_t count = bytes / size;
    void **const blocks = table_for(count);
    const size_t before = charged_bytes();
    for (size_t i = 0; i < count; i++)
        blocks[i] = memset(take(size), 1, 1);
    REQUIRE_AT_MOST(count * size - 32 * MIB, charged_bytes() - before);
    for (size_t i = 0; i < count; i++)
        if (i % (count / survivors))
            free(blocks[i]);
    malloc_trim(0);
    REQUIRE_AT_MOST(charged_bytes(), before + bytes / 4);
}

static bool is_readable_memory(const struct mapping *mapping) {
    return mapping->anonymous && mapping->readable;
}

/* Some hosts have no shared page of zeros, so there mlockall gives a page of its own to all that
 * can be read. */
CASE(a_small_process_has_little_that_locking_would_make_resident) {
    free(take(16));
    REQUIRE_AT_MOST(bytes_of_mappings(is_readable_memory), 8 * MIB);
}

/* The odd variants have a reclaimer. */
CASE_WITH(freed_address_space_is_soon_the_programs_under_a_limit, .variants = 8) {
    const size_t limit = 256 * MIB;
    const size_t size = (const size_t[]){900, 60 * KIB, 2 * MIB, 40 * MIB}[variant / 2];
    skip_if_emulated("the emulator ignores limits on memory");
    hold_clock();
    crew_start(variant % 2, crew_idle);
    REQUIRE(setrlimit(RLIMIT_AS, &(struct rlimit){limit, limit}) == 0);
    chain_free(chain_take(limit / 2, size));
    pass_milliseconds(2000);
    REQUIRE(mmap(NULL, limit / 4 * 3, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) != MAP_FAILED);
}
