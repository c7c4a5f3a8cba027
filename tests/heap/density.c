/* The policy for huge pages, driven by made-up findings and gauges. */
#include "pages/density.h"
#include "pages/usage.h"
#include "reclaim/reclaim.h"
#include "support/actors.h"
#include "support/runner.h"

#define SIZE (4 * MIB)
#define BAND band_of(SIZE, false)

/* What malloc may have on huge pages unverified. */
#define RISK (32 * MIB)

static void begin(void) {
    if (!ebb_density_may_look())
        skip_because("huge pages are used only with pages of 4 KiB");
    actors_take_stage();
}

static void find_in(size_t size, bool is_suspect, enum finding finding) {
    ebb_density_learn(band_of(size, is_suspect), finding, size, size);
}

static void find(enum finding finding) {
    find_in(SIZE, false, finding);
}

static size_t offer(size_t size, bool is_suspect) {
    return ebb_density_offer(band_of(size, is_suspect));
}

static bool is_dense(size_t size, bool is_suspect) {
    return ebb_density_purpose(band_of(size, is_suspect)) == PURPOSE_DENSE;
}

TEST(a_band_spans_a_doubling) {
    assert_int_equal(band_of(PAGE_BYTES + CACHE_LINE, true), NO_BAND);
    for (size_t size = 2 * PAGE_BYTES; size <= 64 * MIB; size *= 2) {
        assert_int_equal(band_of(size + 1, false), band_of(size, false) + 1);
        assert_int_equal(band_of(size + 1, false), band_of(2 * size, false));
    }
    assert_int_equal(band_of(SIZE_MAX, true), BANDS - 1);
}

TEST(malloc_is_dense_on_trust_and_calloc_is_not) {
    begin();
    for (size_t size = 2 * PAGE_BYTES; size < 4 * GIB; size *= 2) {
        assert_true(is_dense(size, false) && !is_dense(size, true));
        assert_int_equal(offer(size, false), RISK);
        assert_int_equal(offer(size, true), 0);
    }
}

TEST(all_bands_share_one_risk_and_blocks_of_a_page_need_none) {
    begin();
    ebb_density_spend(BAND, RISK / 2);
    assert_int_equal(offer(GIB, false), RISK / 2);
    ebb_density_spend(band_of(GIB, false), RISK / 2);
    assert_false(is_dense(64 * KIB, false));
    assert_true(is_dense(PAGE_BYTES, false) && offer(PAGE_BYTES, false) > GIB);
}

TEST(a_filled_block_clears_its_bands_risk_and_a_sparse_one_does_not) {
    begin();
    ebb_density_spend(BAND, RISK / 2);
    find(FOUND_NOTHING);
    assert_int_equal(offer(GIB, false), RISK / 2);
    find(FOUND_FILLED);
    assert_int_equal(offer(GIB, false), RISK);
    ebb_density_spend(band_of(MIB, false), RISK / 2);
    find_in(MIB, false, FOUND_SPARSE);
    find_in(MIB, false, FOUND_FILLED);
    assert_int_equal(offer(GIB, false), RISK / 2);
}

TEST(credit_is_earned_and_spent_in_bytes_and_carries_two_bands_up) {
    begin();
    find_in(SIZE, true, FOUND_FILLED);
    assert_int_equal(offer(SIZE / 2, true) | offer(8 * SIZE, true), 0);
    assert_int_equal(offer(SIZE, false), RISK);
    assert_int_equal(offer(4 * SIZE, true), 2 * SIZE);
    ebb_density_spend(band_of(4 * SIZE, true), SIZE);
    assert_int_equal(offer(SIZE, true), SIZE);
    ebb_density_spend(band_of(SIZE, true), SIZE);
    assert_false(is_dense(SIZE, true));
    assert_int_equal(offer(SIZE, false), RISK);
}

TEST(the_credit_of_mallocs_largest_blocks_does_not_reach_callocs_smallest) {
    begin();
    find_in(GIB, false, FOUND_FILLED);
    assert_int_equal(offer(2 * PAGE_BYTES, true), 0);
}

TEST(a_long_record_buys_no_more_than_a_few_blocks) {
    begin();
    for (size_t i = 0; i < 1000; i++)
        find_in(SIZE, true, FOUND_FILLED);
    assert_in_range(offer(SIZE, true), 2 * SIZE, 4 * SIZE);
}

static size_t findings_to_lift(size_t size, enum finding finding) {
    size_t findings = 0;
    find_in(size, false, FOUND_FILLED);
    for (size_t i = 0; i < 1000; i++)
        find_in(size, false, finding);
    assert_int_equal(offer(size, false), 0);
    assert_true(is_dense(2 * size, false));
    for (; findings < 100 && !is_dense(size, false); findings++)
        find_in(size, false, FOUND_FILLED);
    return findings;
}

TEST(a_doubt_lasts_until_some_blocks_in_a_row_are_filled) {
    begin();
    assert_int_equal(findings_to_lift(SIZE, FOUND_ZEROS), 1);
    assert_int_equal(findings_to_lift(SIZE, FOUND_SPARSE), 2);
    assert_in_range(findings_to_lift(64 * KIB, FOUND_SPARSE), 3, 6);
}

TEST(blocks_that_are_filled_and_sparse_by_turns_stay_in_doubt) {
    begin();
    for (size_t i = 0; i < 100; i++) {
        find(i % 2 ? FOUND_FILLED : FOUND_SPARSE);
        assert_false(is_dense(SIZE, false));
    }
}

TEST(calloc_clears_where_blocks_are_filled_or_nothing_can_be_seen) {
    begin();
    assert_false(ebb_density_favours_clearing(BAND));
    find(FOUND_FILLED);
    assert_true(ebb_density_favours_clearing(BAND));
    find(FOUND_SPARSE);
    assert_false(ebb_density_favours_clearing(BAND));
    find(FOUND_BLIND);
    assert_true(ebb_density_favours_clearing(BAND));
    assert_false(is_dense(SIZE, false));
}

TEST(a_huge_page_is_opened_for_part_only_while_the_blank_share_is_small) {
    begin();
    assert_false(ebb_density_allows_blank(0));
    ebb_gauge_add(GAUGE_RESIDENT, 4 * MIB);
    assert_true(ebb_density_allows_blank(0));
    ebb_gauge_add(GAUGE_BLANK, HUGE_BYTES);
    assert_true(ebb_density_allows_blank(0));
    ebb_gauge_add(GAUGE_BLANK, MIB);
    assert_false(ebb_density_allows_blank(0));
    ebb_gauge_add(GAUGE_RESIDENT, 32 * MIB);
    assert_true(ebb_density_allows_blank(0));
}

TEST(a_child_counts_only_its_own_growth_and_inherits_no_credit) {
    begin();
    find(FOUND_FILLED);
    ebb_gauge_add(GAUGE_RESIDENT, GIB);
    ebb_reclaim_reset_in_child();
    assert_int_equal(offer(SIZE, false), 0);
    ebb_gauge_add(GAUGE_RESIDENT, 8 * MIB);
    assert_false(ebb_density_allows_blank(0));
    ebb_gauge_add(GAUGE_RESIDENT, 32 * MIB);
    assert_true(ebb_density_allows_blank(0));
    assert_int_equal(offer(SIZE, false), 40 * MIB / 16);
}

TEST(a_small_container_risks_a_small_share) {
    begin();
    configure("soft_limit=64M");
    assert_int_equal(offer(SIZE, false), 4 * MIB);
}

TEST(options_and_near_limits_rule_huge_pages_out) {
    static const char *const settings[] = {"huge_pages=off", "sandbox=on", "limit=66M",
                                           "soft_limit=66M"};
    begin();
    find(FOUND_FILLED);
    for (size_t i = 0; i < COUNT_OF(settings); i++) {
        configure("huge_pages=on,sandbox=off,limit=off,soft_limit=off");
        configure(settings[i]);
        ebb_gauge_add(GAUGE_RESIDENT, 64 * MIB);
        assert_int_equal(offer(SIZE, false) | offer(PAGE_BYTES, false), 0);
        gauge_subtract(GAUGE_RESIDENT, 64 * MIB);
    }
}
