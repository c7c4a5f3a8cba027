#include "pages/fit.h"

#include "base/fault.h"
#include "pages/ledger.h"

#define SPLIT_BITS 4

/* These bound a search, whatever the number of free runs. */
#define LOOKS_PER_LIST 4
#define MAX_CANDIDATES 6

/* The statistics look at so many of the largest runs, which differ by a sixteenth at most. */
#define LOOKS_FOR_LARGEST 64

static uint32_t list_for(size_t size) {
    const size_t pages = size / PAGE_BYTES;
    const uint32_t shift = highest_bit(pages | bit(SPLIT_BITS)) - SPLIT_BITS;
    return (shift << SPLIT_BITS) + (uint32_t)(pages >> shift);
}

static bool is_warm(const struct run *run) {
    return ledger_is_idle(run->region, run->start) ||
           ledger_is_idle(run->region, run_end(run) - PAGE_BYTES);
}

void ebb_fit_insert(struct free_runs *runs, struct run *run) {
    const uint32_t index = list_for(run->size);
    run->is_warm = is_warm(run);
    struct fit_set *const set = &runs->sets[run->is_warm];
    list_push_front(&set->lists[index], &run->link);
    set->occupied[index / 64] |= bit(index % 64);
    add_count(&runs->count, 1);
}

void ebb_fit_remove(struct free_runs *runs, struct run *run) {
    const uint32_t index = list_for(run->size);
    struct fit_set *const set = &runs->sets[run->is_warm];
    list_remove(&set->lists[index], &run->link);
    if (!set->lists[index].first)
        set->occupied[index / 64] &= ~bit(index % 64);
    add_count(&runs->count, SIZE_MAX);
}

static uint32_t next_occupied(const struct fit_set *set, uint32_t index) {
    while (index < FIT_LISTS) {
        const uint64_t word = set->occupied[index / 64] >> index % 64;
        if (word)
            return index + lowest_bit(word);
        index = (index / 64 + 1) * 64;
    }
    return FIT_LISTS;
}

/* At the run's front, or at its back if more is resident there. */
struct fit ebb_fit_place(struct run *run, size_t size, size_t alignment) {
    char *const front = align_pointer_up(run->start, alignment);
    if ((size_t)(front - run->start) + size > run->size)
        return (struct fit){0};
    const struct fit fit = {run, front, ebb_ledger_fresh_bytes(run->region, front, size)};
    if (fit.fresh == 0 || !ledger_is_idle(run->region, run_end(run) - PAGE_BYTES))
        return fit;
    char *const back = front + align_down((size_t)(run_end(run) - front) - size, alignment);
    const size_t fresh = ebb_ledger_fresh_bytes(run->region, back, size);
    return fresh < fit.fresh ? (struct fit){run, back, fresh} : fit;
}

struct fit ebb_fit_find(struct free_runs *runs, bool warm, size_t size, size_t alignment) {
    const struct fit_set *const set = &runs->sets[warm];
    struct fit best = {0};
    uint32_t candidates = 0;
    for (uint32_t index = next_occupied(set, list_for(size)); index < FIT_LISTS;
         index = next_occupied(set, index + 1)) {
        struct link *next = set->lists[index].first;
        for (uint32_t looks = 0; next && looks < LOOKS_PER_LIST; looks++) {
            struct run *const run = run_of(next);
            next = next->next;
            const struct fit fit = ebb_fit_place(run, size, alignment);
            if (fit.run && (fit.fresh == 0 || !warm))
                return fit;
            if (warm && !is_warm(run)) {
                ebb_fit_remove(runs, run);
                ebb_fit_insert(runs, run);
            } else if (fit.run) {
                if (!best.run || fit.fresh < best.fresh)
                    best = fit;
                if (++candidates == MAX_CANDIDATES)
                    return best;
            }
        }
    }
    return best;
}

size_t ebb_fit_largest(const struct free_runs *runs) {
    size_t largest = 0;
    for (uint32_t index = FIT_LISTS; index > 0 && largest == 0; index--) {
        for (size_t warm = 0; warm < COUNT_OF(runs->sets); warm++) {
            struct link *at = runs->sets[warm].lists[index - 1].first;
            for (size_t looks = 0; at && looks < LOOKS_FOR_LARGEST; looks++, at = at->next)
                largest = max_size(largest, run_of(at)->size);
        }
    }
    return largest;
}

bool ebb_fit_check(const struct free_runs *runs) {
    size_t count = 0;
    for (uint32_t i = 0; i < 2 * FIT_LISTS; i++) {
        const struct fit_set *const set = &runs->sets[i / FIT_LISTS];
        const uint32_t index = i % FIT_LISTS;
        const struct list *const list = &set->lists[index];
        if (!SOUND((next_occupied(set, index) == index) == (list->first != NULL), list))
            return false;
        LIST_EACH (at, list) {
            const struct run *const run = run_of(at);
            if (!SOUND(list_link_is_sound(list, at) && run->is_free, run->start) ||
                !SOUND(list_for(run->size) == index && &runs->sets[run->is_warm] == set,
                       run->start))
                return false;
            count++;
        }
    }
    return SOUND(count == load_count(&runs->count), runs);
}
