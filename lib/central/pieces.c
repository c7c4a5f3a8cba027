#include "central/pieces.h"

enum bitmap { STARTS, FREE };

static ALWAYS_INLINE uint64_t word_at(const struct pieces *pieces, enum bitmap bitmap,
                                      size_t grain) {
    return atomic_load_explicit(&pieces->words[grain / 64 * 2 + bitmap], memory_order_acquire);
}

static ALWAYS_INLINE bool is_free(const struct pieces *pieces, size_t grain) {
    return grain < pieces->size / GRAIN && word_at(pieces, FREE, grain) & bit(grain % 64);
}

/* Relaxed: only the lock's holder writes these. */
static void set_start(struct pieces *pieces, size_t grain, bool on) {
    const uint64_t others = word_at(pieces, STARTS, grain) & ~bit(grain % 64);
    atomic_store_explicit(&pieces->words[grain / 64 * 2], on ? others | bit(grain % 64) : others,
                          memory_order_relaxed);
}

/* Returns whether that changed the bit. */
static bool set_free(struct pieces *pieces, size_t grain, bool on) {
    _Atomic uint64_t *const word = &pieces->words[grain / 64 * 2 + FREE];
    const uint64_t mask = bit(grain % 64);
    return on ? !(atomic_fetch_or_explicit(word, mask, memory_order_acq_rel) & mask)
              : atomic_fetch_and_explicit(word, ~mask, memory_order_acq_rel) & mask;
}

/* The first set bit from `grain` on, or the end. */
static ALWAYS_INLINE size_t next(const struct pieces *pieces, enum bitmap bitmap, size_t grain) {
    for (; grain < pieces->size / GRAIN; grain = align_down(grain, 64) + 64) {
        const uint64_t word = word_at(pieces, bitmap, grain) >> grain % 64;
        if (word)
            return grain + lowest_bit(word);
    }
    return pieces->size / GRAIN;
}

static size_t start_of_piece(const struct pieces *pieces, size_t grain) {
    uint64_t word = word_at(pieces, STARTS, grain) & UINT64_MAX >> (63 - grain % 64);
    while (!word)
        word = word_at(pieces, STARTS, grain -= 64);
    return align_down(grain, 64) + highest_bit(word);
}

static size_t grain_of(const struct pieces *pieces, const void *address) {
    return (size_t)((const char *)address - pieces->start) / GRAIN;
}

void ebb_pieces_open(struct pieces *pieces, struct extent range) {
    pieces->start = range.start;
    pieces->size = range.size;
    pieces->leads = (struct leads){.pages = UINT64_MAX};
    for (size_t i = 0; i < range.size / WORD_BYTES * 2; i++)
        atomic_init(&pieces->words[i], i < 2);
}

/* Takes the grains from `first` to `end` out of a free piece, which goes on if `has_rest`. */
static void cut(struct pieces *pieces, size_t first, size_t end, bool has_rest) {
    if (has_rest) {
        set_start(pieces, end, true);
        set_free(pieces, end, true);
    }
    set_start(pieces, first, true);
    set_free(pieces, first, false);
}

void ebb_pieces_note_used(struct pieces *pieces, const char *start, size_t size) {
    cut(pieces, grain_of(pieces, start), grain_of(pieces, start + size),
        start + size < pieces->start + pieces->size);
}

/* Joins the free pieces that follow to this one, and returns its end. */
static ALWAYS_INLINE size_t absorb(struct pieces *pieces, size_t first) {
    size_t end = next(pieces, STARTS, first + 1);
    for (; is_free(pieces, end); end = next(pieces, STARTS, end + 1)) {
        set_free(pieces, end, false);
        set_start(pieces, end, false);
    }
    return end;
}

/* The last bit stands for all further pages too. */
static uint32_t page_of(size_t grain) {
    return (uint32_t)min_size(grain * GRAIN / PAGE_BYTES, 63);
}

/* The first free piece from `grain` on that starts in one of these pages, or the end. */
static size_t next_free_in(const struct pieces *pieces, uint64_t pages, size_t grain) {
    for (uint64_t later = 0; (later = pages >> page_of(grain)) != 0;) {
        const size_t page = page_of(grain) + lowest_bit(later);
        grain = next(pieces, FREE, max_size(grain, page * PAGE_BYTES / GRAIN));
        if (pages & bit(page_of(grain)) || grain == pieces->size / GRAIN)
            return grain;
    }
    return pieces->size / GRAIN;
}

size_t ebb_pieces_take(struct pieces *pieces, size_t size, size_t alignment, void **end,
                       size_t count, struct leads *leads) {
    const size_t grains = size / GRAIN;
    size_t taken = 0;
    if (size <= leads->longest)
        *leads = (struct leads){.pages = UINT64_MAX};
    for (size_t first = next_free_in(pieces, leads->pages, 0); first < pieces->size / GRAIN;) {
        const size_t stop = absorb(pieces, first);
        size_t at = grain_of(pieces, align_pointer_up(pieces->start + first * GRAIN, alignment));
        for (; at + grains <= stop; first = at += grains) {
            cut(pieces, at, at + grains, at + grains < stop);
            *(end - ++taken) = pieces->start + at * GRAIN;
            leads->longest = max_size(leads->longest, (at - first) * GRAIN);
            if (taken == count) {
                const uint64_t rest = bit(page_of(at + grains));
                leads->pages = (leads->pages | rest) & -rest;
                return taken;
            }
        }
        leads->longest = max_size(leads->longest, (stop - first) * GRAIN);
        first = next_free_in(pieces, leads->pages, stop);
    }
    leads->pages = 0;
    return taken;
}

bool ebb_pieces_give(struct pieces *pieces, const void *piece) {
    return set_free(pieces, grain_of(pieces, piece), true);
}

size_t ebb_pieces_merge(struct pieces *pieces, const void *piece) {
    const size_t grain = grain_of(pieces, piece);
    const size_t before = grain > 0 ? start_of_piece(pieces, grain - 1) : grain;
    const size_t first = is_free(pieces, before) ? before : grain;
    pieces->leads.pages |= bit(page_of(first));
    return (absorb(pieces, first) - first) * GRAIN;
}

static ALWAYS_INLINE struct piece piece_from(const struct pieces *pieces, size_t first) {
    return (struct piece){pieces->start + first * GRAIN,
                          (next(pieces, STARTS, first + 1) - first) * GRAIN,
                          is_free(pieces, first)};
}

struct piece ebb_pieces_at(const struct pieces *pieces, const void *address) {
    return piece_from(pieces, start_of_piece(pieces, grain_of(pieces, address)));
}

struct piece ebb_pieces_next_free(const struct pieces *pieces, const char *from) {
    return piece_from(pieces, next(pieces, FREE, grain_of(pieces, from)));
}
