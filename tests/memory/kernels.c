/* Huge pages on older kernels, and on those that are set up differently. */
#include "crew.h"
#include "gauges.h"
#include "held_clock.h"
#include "simulation.h"

/* The even variants are lone, and the odd ones have a reclaimer. The last keeps what it may. */
CASE_WITH(memory_that_grows_again_gets_huge_pages_where_page_tables_last, .variants = 5,
          .early = simulate_lasting_page_tables) {
    const size_t bytes = 160 * MIB, stayers = 5;
    const size_t size = variant / 2 == 1 ? 50 * KIB : 1000;
    const size_t count = bytes / size;
    size_t first = 0;
    hold_clock();
    skip_without_huge_pages();
    void **const blocks = table_for(count);
    if (variant % 2)
        crew_start(1, crew_idle);
    for (size_t wave = 0; wave < 3; wave++) {
        free_at_random(blocks, wave ? count : 0);
        /* Once memory has come back the heap may keep it, so the second ebb is asked for. */
        if (wave == 2 && variant < 4)
            ebb_trim();
        pass_milliseconds(5000);
        /* What is kept may be on small pages. */
        const size_t kept = wave == 2 && variant == 4 ? 64 * MIB : 0;
        REQUIRE_AT_MOST(own_bytes(), bytes / 4 + kept);
        for (size_t i = 0; i < count; i++) {
            blocks[i] = filled(size);
            if ((i + 1) % (count / stayers) == 0)
                filled(size);
        }
        first = wave ? first : bytes_on_huge_pages();
        REQUIRE_AT_MOST(bytes / 2, first);
        REQUIRE_AT_MOST((first - kept) / 4 * 3, bytes_on_huge_pages());
    }
    require_simulation();
}

/* glibc maps such a table by itself, and so gets huge pages for all but its ends. */
CASE_WITH(a_big_table_gets_what_glibc_would_get_where_the_system_says_always, .variants = 3,
          .early = simulate_huge_pages_always) {
    const size_t size = 256 * MIB;
    void *table = NULL;
    skip_without_huge_pages();
    if (variant == 2)
        table = aligned_alloc(page_bytes(), size);
    else
        table = variant ? calloc(1, size) : malloc(size);
    memset(require_block(table, size, 16), 1, size);
    require_simulation();
    REQUIRE_AT_MOST(size - 2 * HUGE_BYTES, bytes_on_huge_pages());
}
