#include "pages/probes.h"

#include "os/mapping.h"
#include "pages/usage.h"

/* A small probe has so many of its pages sampled. A big one has half as many in each of a few
 * windows, since what counts there is whether the parts that are touched are filled. */
#define SAMPLES 8
#define WINDOWS 4
#define MIN_PROBE_BYTES (4 * PAGE_BYTES)
#define BIG_PROBE_BYTES (2 * HUGE_BYTES)

/* Words that are tried before a page counts as all zeros. */
#define WORDS_TRIED 8

/* A band is looked at whenever it has taken a quarter of its credit, or this much. */
#define MIN_SPACING (256 * KIB)

/* Another thread may have been preempted before it could fill its block. */
#define GRACE_MILLISECONDS 64
#define GRACE_BYTES (8 * MIB)

/* Programs often allocate a few big blocks before they fill any. */
#define PATIENCE 2

/* A look at untouched pages costs faults, so a sparse band is looked at ever less. */
#define MAX_PAUSE 63

static bool has_content(struct probes *probes, char *page, uint16_t offset) {
    for (size_t i = 0; i < WORDS_TRIED; i++)
        if (ebb_os_word_is_set(page +
                               (i ? next_random(&probes->random) % PAGE_BYTES / 4 * 4 : offset)))
            return true;
    return false;
}

/* A range is filled if no more than an eighth of the samples is missing. Words may be zero in a
 * page that is used, so by content it may be a quarter. Only a window can be found untouched. */
static enum finding look_at(struct probes *probes, const struct probe *probe, struct extent range,
                            bool is_window) {
    const bool by_content = probe->by_content;
    char *samples[SAMPLES];
    const size_t pages = range.size / PAGE_BYTES;
    const size_t count = min_size(pages, is_window ? SAMPLES / 2 : SAMPLES);
    for (size_t i = 0; i < count; i++) {
        const size_t first = pages * i / count;
        const size_t choices = pages * (i + 1) / count - first;
        samples[i] = range.start + (first + next_random(&probes->random) % choices) * PAGE_BYTES;
    }
    const size_t untouched =
        by_content && !is_window
            ? SIZE_MAX
            : ebb_os_count_untouched(samples, by_content ? 1 : count, is_window ? count : 2);
    if (is_window && untouched == (by_content ? 1 : count))
        return FOUND_NOTHING;
    if (!by_content && untouched != SIZE_MAX)
        return untouched <= count / 8 ? FOUND_FILLED : FOUND_SPARSE;
    size_t zeros = 0;
    for (size_t i = 0; i < count && zeros <= count / 4; i++)
        zeros += !has_content(probes, samples[i], probe->offset);
    return zeros <= count / 4 ? FOUND_FILLED : by_content ? FOUND_ZEROS : FOUND_BLIND;
}

/* One window may lie where the used part ends. Lowers *bytes to the share that is touched. */
static enum finding look_at_big(struct probes *probes, const struct probe *probe, size_t *bytes) {
    const size_t size = min_size(HUGE_BYTES, align_down(probe->range.size / WINDOWS, PAGE_BYTES));
    enum finding worst = FOUND_NOTHING;
    size_t filled = 0, touched = 0;
    for (size_t i = 0; i < WINDOWS; i++) {
        const size_t offset =
            align_down((probe->range.size - size) / (WINDOWS - 1) * i, PAGE_BYTES);
        const enum finding finding =
            look_at(probes, probe, (struct extent){probe->range.start + offset, size}, true);
        filled += finding == FOUND_FILLED;
        touched += finding != FOUND_NOTHING;
        worst = finding > worst ? finding : worst;
    }
    *bytes = *bytes / WINDOWS * touched;
    return filled > 0 && touched <= filled + 1 ? FOUND_FILLED : worst;
}

/* Whether the thread that took the block has had time to use it. */
static bool is_ripe(const struct probe *probe) {
    return pthread_equal(probe->placer, pthread_self()) ||
           age_of(probe->placed_at) >= GRACE_MILLISECONDS ||
           probe->bytes >= probe->range.size + GRACE_BYTES;
}

static void conclude(struct probes *probes, uint32_t band, bool may_wait) {
    struct probe *const probe = &probes->bands[band];
    const size_t size = probe->range.size;
    size_t bytes = min_size(probe->bytes, max_size(size, BIG_PROBE_BYTES));
    const enum finding finding = !ebb_density_may_look() ? FOUND_NOTHING
                                 : size >= BIG_PROBE_BYTES
                                     ? look_at_big(probes, probe, &bytes)
                                     : look_at(probes, probe, probe->range, false);
    if (may_wait && probe->patience > 0 && finding != FOUND_FILLED &&
        (bytes <= size / WINDOWS || !is_ripe(probe))) {
        probe->patience = (uint8_t)(probe->patience - is_ripe(probe));
        /* This look has touched pages. */
        probe->by_content = true;
        return;
    }
    ebb_density_learn(band, finding, size, bytes);
    probe->pause =
        finding == FOUND_FILLED ? 0 : (uint8_t)min_size(2U * probe->pause + 1, MAX_PAUSE);
    /* By chance, or blocks that are filled and sparse by turns might always show the same kind. */
    probe->paused =
        (uint8_t)(probe->pause / 2 + (size < MIB ? next_random(&probes->random) % 4 : 0));
    probe->bytes = 0;
    probes->placed &= ~(uint32_t)bit(band);
}

void ebb_probes_look(struct probes *probes, uint32_t band, size_t bytes) {
    /* A big block is worth a look at all bands, since any may hold the trust that it needs. */
    uint32_t left = probes->placed & (bytes >= BIG_PROBE_BYTES ? UINT32_MAX : (uint32_t)bit(band));
    for (; left; left &= left - 1) {
        const uint32_t at = lowest_bit(left);
        const struct probe *const probe = &probes->bands[at];
        if (probe->bytes >=
                max_size(MIN_SPACING, min_size(ebb_density_credit(at) / 4, BIG_PROBE_BYTES)) &&
            (probe->patience > 0 || is_ripe(probe)))
            conclude(probes, at, true);
    }
}

void ebb_probes_review(struct probes *probes, uint32_t band, size_t bytes) {
    if (band == NO_BAND)
        return;
    ebb_probes_look(probes, band, bytes);
    probes->bands[band].bytes += bytes;
}

void ebb_probes_place(struct probes *probes, uint32_t band, struct extent range, uint16_t offset,
                      bool by_content) {
    if (band == NO_BAND || probes->placed & bit(band) || range.size < MIN_PROBE_BYTES ||
        !ebb_density_may_look())
        return;
    struct probe *const probe = &probes->bands[band];
    if (probe->paused > 0) {
        probe->paused--;
        return;
    }
    probe->range = (struct extent){range.start, align_down(range.size, PAGE_BYTES)};
    probe->placer = pthread_self();
    probe->placed_at = heap_time();
    probe->offset = offset;
    probe->by_content = by_content;
    probe->patience = range.size >= BIG_PROBE_BYTES ? PATIENCE : 0;
    probes->placed |= (uint32_t)bit(band);
}

void ebb_probes_settle(struct probes *probes, const char *start, size_t size) {
    for (uint32_t left = probes->placed; left; left &= left - 1) {
        const struct extent range = probes->bands[lowest_bit(left)].range;
        if (range.start < start + size && start < range.start + range.size)
            conclude(probes, lowest_bit(left), false);
    }
}
