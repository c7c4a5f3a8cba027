/* The policy for huge pages, shown samples that are filled or sparse. */
#include "pages/density.h"

#include <string.h>

#include "os/confinement.h"
#include "os/kernel.h"
#include "pages/usage.h"
#include "reclaim/reclaim.h"
#include "support/actors.h"
#include "support/checks.h"
#include "support/machine.h"

#define SIZE (256 * KIB)

static void begin(void) {
    if (ebb_kernel_page_size() != PAGE_BYTES || ebb_is_filtered())
        skip_because("samples need pages of 4 KiB, and no seccomp filter");
    actors_take_stage();
}

static size_t offer(size_t size, bool is_suspect) {
    return ebb_density_offer(&(struct request){.band = band_of(size, is_suspect)});
}

static void spend(bool is_suspect) {
    ebb_density_spend(&(struct request){.band = band_of(SIZE, is_suspect)},
                      offer(SIZE, is_suspect));
}

static void show_sample(bool is_suspect, size_t touched) {
    const struct extent pages = {map_scratch(SIZE), SIZE};
    memset(pages.start, 1, touched);
    ebb_density_watch(band_of(SIZE, is_suspect), pages, SIZE);
    ebb_density_settle(pages);
}

TEST(malloc_gets_huge_pages_on_trust_and_calloc_does_not) {
    begin();
    for (size_t size = 2 * PAGE_BYTES; size < 4 * GIB; size *= 2) {
        REQUIRE_BETWEEN(offer(size, false), 1, TRUSTED_BYTES);
        REQUIRE_EQUAL(offer(size, true), 0);
    }
    REQUIRE(offer(PAGE_BYTES, true) > GIB);
}

TEST_VARIANTS(credit_runs_out_and_a_filled_sample_renews_it_for_its_own_band, 2) {
    begin();
    spend(variant);
    REQUIRE_EQUAL(offer(SIZE, variant), 0);
    show_sample(variant, SIZE);
    REQUIRE(offer(SIZE, variant) > 0 && ebb_density_is_filled(band_of(SIZE, variant)));
    REQUIRE_EQUAL(offer(SIZE / 4, true), 0);
}

TEST(a_long_record_is_soon_outweighed_either_way) {
    begin();
    for (size_t i = 0; i < 100; i++)
        show_sample(false, SIZE);
    REQUIRE_AT_MOST(offer(SIZE, false), 2 * MAX_CREDIT);
    for (size_t i = 0; i < 100; i++) {
        show_sample(false, 2 * PAGE_BYTES);
        REQUIRE_EQUAL(offer(SIZE, false), 0);
    }
    for (size_t i = 0; i < 2 * (size_t)UNTOUCHED_SHARE; i++)
        show_sample(false, SIZE);
    REQUIRE(offer(SIZE, false) > 0);
}

TEST(blocks_that_are_filled_and_sparse_by_turns_stay_in_doubt) {
    begin();
    for (size_t i = 0; i < 100; i++) {
        show_sample(false, i % 2 ? SIZE : 2 * PAGE_BYTES);
        REQUIRE_EQUAL(offer(SIZE, false), 0);
    }
}

TEST(a_sample_that_the_kernel_will_not_describe_earns_nothing) {
    begin();
    machine_refuse(SYSTEM_PROBE);
    show_sample(true, SIZE);
    REQUIRE(machine_refusals() > 0 && offer(SIZE, true) == 0);
}

TEST(a_huge_page_is_opened_for_part_only_while_the_blank_share_is_small) {
    begin();
    REQUIRE(!ebb_density_allows_blank(0));
    ebb_gauge_add(GAUGE_RESIDENT, 4 * HUGE_BYTES);
    REQUIRE(ebb_density_allows_blank(0));
    ebb_gauge_add(GAUGE_BLANK, 3 * HUGE_BYTES);
    REQUIRE(!ebb_density_allows_blank(0));
    ebb_gauge_add(GAUGE_RESIDENT, 4 * HUGE_BYTES * BLANK_SHARE);
    REQUIRE(ebb_density_allows_blank(0));
}

TEST(a_child_counts_only_its_own_growth) {
    begin();
    ebb_gauge_add(GAUGE_RESIDENT, GIB);
    ebb_reclaim_reset_in_child();
    REQUIRE(offer(SIZE, false) == 0 && !ebb_density_allows_blank(0));
    ebb_gauge_add(GAUGE_RESIDENT, GIB);
    REQUIRE(offer(SIZE, false) > 0 && ebb_density_allows_blank(0));
}

TEST(a_small_container_risks_a_small_share) {
    begin();
    configure("soft_limit=64M");
    REQUIRE_BETWEEN(offer(GIB, false), 1, 64 * MIB / BLANK_SHARE);
}

TEST(options_and_near_limits_rule_huge_pages_out) {
    static const char *const settings[] = {"huge_pages=off", "sandbox=on", "limit=66M",
                                           "soft_limit=66M"};
    begin();
    show_sample(false, SIZE);
    for (size_t i = 0; i < COUNT_OF(settings); i++) {
        configure("huge_pages=on,sandbox=off,limit=off,soft_limit=off");
        configure(settings[i]);
        ebb_gauge_add(GAUGE_RESIDENT, 64 * MIB);
        REQUIRE_EQUAL(offer(SIZE, false) | offer(PAGE_BYTES, false), 0);
        gauge_subtract(GAUGE_RESIDENT, 64 * MIB);
    }
}
