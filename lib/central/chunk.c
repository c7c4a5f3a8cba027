#include "central/chunk.h"

#include "base/fault.h"
#include "base/options.h"
#include "central/tag.h"
#include "pages/usage.h"

_Static_assert(MAX_CHUNK_UNITS *UNIT_BYTES / PAGE_BYTES <= 64, "a chunk's pages fit one word");

uint64_t ebb_secret;
_Atomic(void *) ebb_freed_twice;

void ebb_chunk_set_home(struct chunk *chunk, uint16_t home) {
    atomic_store_explicit(&chunk->run.home, home, memory_order_relaxed);
    for (const char *at = chunk->run.start; at < run_end(&chunk->run); at += UNIT_BYTES)
        unit_set_home(map_unit(at), home);
}

static char *end_of_blocks(const struct chunk *chunk) {
    return chunk->first + (size_t)ebb_classes[chunk->class].size * chunk->blocks;
}

/* No pointer into a chunk of batches may pass for one of the program's blocks, nor may the address
 * where the blocks end. */
static size_t bin_for_free(const struct chunk *chunk, const char *unit) {
    return chunk->class == BATCH_CLASS || unit + UNIT_BYTES > end_of_blocks(chunk)
               ? 0
               : BIN_OFFSET((size_t)chunk->class);
}

/* A chunk of a few blocks is staggered as a whole, if none of them starts in its last unit. */
static size_t gap_at_end(const struct run *run, uint32_t class) {
    const size_t size = ebb_classes[class].size;
    const size_t room = min_size(run->size % size, PAGE_BYTES - CACHE_LINE);
    uint64_t seed = (uintptr_t)run->start;
    return size > UNIT_BYTES && !is_aligned_class(class)
               ? next_random(&seed) % (room / CACHE_LINE + 1) * CACHE_LINE
               : 0;
}

static void free_all_blocks(struct chunk *chunk) {
    const size_t words = ((size_t)chunk->blocks + 63) / 64;
    chunk->free = chunk->blocks;
    chunk->summary = bit_range(0, (uint32_t)words);
    for (size_t i = 0; i < words - 1; i++)
        chunk->bits[i] = UINT64_MAX;
    chunk->bits[words - 1] = bit_range(0, (uint32_t)(chunk->blocks - (words - 1) * 64));
    (chunk->class == BATCH_CLASS ? unpoison : poison)(chunk->run.start, chunk->run.size);
}

struct chunk *ebb_chunk_format(struct run *run, uint32_t class) {
    struct chunk *const chunk = (void *)run;
    const uint32_t size = ebb_classes[class].size;
    chunk->capacity = chunk->blocks = (uint16_t)((uint32_t)run->size / size);
    chunk->first = run_end(run) - gap_at_end(run, class) - (size_t)size * chunk->blocks;
    chunk->class = (uint8_t) class;
    chunk->shut = chunk->used_at = 0;
    chunk->is_aging = chunk->is_sample = false;
    atomic_init(&chunk->has_samples, false);
    atomic_init(&chunk->pieces, NULL);
    free_all_blocks(chunk);
    for (const char *at = run->start; at < run_end(run); at += UNIT_BYTES) {
        struct unit *const unit = map_unit(at);
        unit->chunk_end = (uint32_t)(uintptr_t)end_of_blocks(chunk);
        unit_set_bin(unit, bin_for_free(chunk, at));
        unit_set_home(unit, run_home(run));
        unit_set_slot(unit, (uintptr_t)chunk + SLOT_CHUNK);
    }
    return chunk;
}

void ebb_chunk_reset(struct chunk *chunk) {
    free_all_blocks(chunk);
    ebb_chunk_shut(chunk, all_pages(chunk));
}

void ebb_chunk_unformat(struct chunk *chunk) {
    for (const char *at = chunk->run.start; at < run_end(&chunk->run); at += UNIT_BYTES) {
        unit_set_bin(map_unit(at), 0);
        unit_set_slot(map_unit(at), 0);
    }
}

/* Sets the bins of the units that these pages lie in, and returns all their pages. */
static uint64_t set_bins(const struct chunk *chunk, uint64_t pages, bool is_open) {
    uint64_t changed = 0;
    while (pages) {
        const uint32_t page = (uint32_t)align_down(lowest_bit(pages), UNIT_BYTES / PAGE_BYTES);
        const char *const start = chunk->run.start + page * PAGE_BYTES;
        unit_set_bin(map_unit(start), is_open ? bin_for_free(chunk, start) : 0);
        changed |= bit_range(page, UNIT_BYTES / PAGE_BYTES);
        pages &= ~changed;
    }
    return changed;
}

void ebb_chunk_shut(struct chunk *chunk, uint64_t pages) {
    pages = set_bins(chunk, pages, false);
    chunk->shut = chunk_pieces(chunk) ? 0 : chunk->shut | pages;
}

/* The blocks on purged pages have lost their tags. */
static void tag_free_blocks(const struct chunk *chunk, uint64_t pages) {
    const size_t size = ebb_classes[chunk->class].size;
    for (; pages; pages &= pages - 1) {
        const uintptr_t page = (uintptr_t)chunk->run.start + lowest_bit(pages) * PAGE_BYTES;
        for (size_t index = (excess(page, (uintptr_t)chunk->first) + size - 1) / size;
             index < chunk->blocks && (uintptr_t)chunk->first + index * size < page + PAGE_BYTES;
             index++) {
            char *const block = chunk->first + index * size;
            if (chunk_is_free(chunk, index) && chunk->class != BATCH_CLASS)
                mark_free(hand_out(block, chunk->class), tag_of(ebb_secret, block), chunk->class);
        }
    }
}

/* A unit opens whole, or its other holes would keep it shut while its blocks are in use again. */
void ebb_chunk_open_pages(struct chunk *chunk, uint64_t pages) {
    const uint64_t opened = set_bins(chunk, pages & chunk->shut, true);
    tag_free_blocks(chunk, option_is_on(OPTION_FREE_TAGS) ? opened & chunk->run.absent : 0);
    pages |= opened;
    const size_t bytes = count_bits(pages & chunk->run.absent) * PAGE_BYTES;
    chunk->shut &= ~pages;
    if (bytes == 0)
        return;
    chunk->run.absent &= ~pages;
    ebb_gauge_add(GAUGE_RESIDENT, bytes);
    ebb_usage_note_fetched(bytes);
    ebb_stirred += bytes;
}

size_t ebb_chunk_take(struct chunk *chunk, void **end, size_t count) {
    const size_t size = ebb_classes[chunk->class].size;
    count = min_size(count, chunk->free);
    void **const stop = end - count;
    void **out = end;
    while (out != stop) {
        const uint32_t index = lowest_bit(chunk->summary);
        char *const base = chunk->first + (size_t)index * 64 * size;
        uint64_t word = chunk->bits[index];
        const uint32_t low = lowest_bit(word);
        const uint64_t rest = ((word | (word - 1)) + 1) & word; /* without its lowest row of ones */
        if (rest == 0) {
            /* One row, as in a new chunk: a loop that can be vectorised. */
            const size_t taken = min_size(highest_bit(word) + 1 - low, (size_t)(out - stop));
            char *block = base + (low + taken) * size;
            out -= taken;
            for (size_t i = 0; i < taken; i++)
                out[i] = block -= size;
            word &= low + taken < 64 ? UINT64_MAX << (low + taken) : 0;
        } else {
            do {
                *--out = base + lowest_bit(word) * size;
                word &= word - 1;
            } while (word && out != stop);
        }
        chunk->bits[index] = word;
        if (!word)
            chunk->summary &= chunk->summary - 1;
    }
    chunk->free = (uint16_t)(chunk->free - count);
    if ((chunk->run.absent | chunk->shut) && count > 0)
        ebb_chunk_open_pages(chunk, pages_between(chunk, end[-1], (char *)*stop + size - 1));
    chunk->used_at = heap_time();
    return count;
}

size_t ebb_chunk_take_resident(struct chunk *chunk, void **end, size_t count) {
    const size_t size = ebb_classes[chunk->class].size;
    void **out = end;
    for (uint64_t words = chunk->summary; words && out != end - count; words &= words - 1) {
        const uint32_t index = lowest_bit(words);
        for (uint64_t left = chunk->bits[index]; left && out != end - count; left &= left - 1) {
            char *const block = chunk->first + ((size_t)index * 64 + lowest_bit(left)) * size;
            const uint64_t pages = pages_between(chunk, block, block + size - 1);
            if (!(pages & chunk->run.absent)) {
                *--out = block;
                chunk->bits[index] &= ~bit(lowest_bit(left));
            }
        }
        if (!chunk->bits[index])
            chunk->summary &= ~bit(index);
    }
    chunk->free = (uint16_t)(chunk->free - (end - out));
    return (size_t)(end - out);
}

size_t ebb_chunk_put_stretch(struct chunk *chunk, void *const *blocks, size_t count) {
    const struct size_class *const info = &ebb_classes[chunk->class];
    const bool upwards = (uintptr_t)blocks[1] > (uintptr_t)blocks[0];
    const size_t step = upwards ? info->size : -(size_t)info->size;
    const size_t start = ((size_t)((char *)blocks[0] - chunk->first) * info->reciprocal) >> 32;
    /* One word at a time. */
    const size_t low = start % 64;
    count = min_size(count, upwards ? min_size(64 - low, chunk->blocks - start) : low + 1);
    size_t length = 1;
    for (uintptr_t next = (uintptr_t)blocks[0] + step;
         length < count && (uintptr_t)blocks[length] == next; next += step)
        length++;
    const uint64_t mask = bit_range((uint32_t)(upwards ? low : low + 1 - length), (uint32_t)length);
    if (UNLIKELY(chunk->bits[start / 64] & mask))
        return 0;
    chunk->bits[start / 64] |= mask;
    chunk->summary |= bit((uint32_t)(start / 64));
    chunk->free = (uint16_t)(chunk->free + length);
    return length;
}

static bool all_free(const struct chunk *chunk, size_t first, size_t end) {
    while (first < end) {
        const size_t count = min_size(64 - first % 64, end - first);
        if (~chunk->bits[first / 64] & bit_range(first % 64, (uint32_t)count))
            return false;
        first += count;
    }
    return true;
}

uint64_t ebb_chunk_free_pages(const struct chunk *chunk) {
    const struct pieces *const pieces = chunk_pieces(chunk);
    uint64_t pages = 0;
    for (struct piece piece = {.start = chunk->run.start};
         pieces && (piece = ebb_pieces_next_free(pieces, piece.start + piece.size)).size > 0;) {
        const char *const low = align_pointer_up(piece.start, PAGE_BYTES);
        const uintptr_t end = align_down((uintptr_t)piece.start + piece.size, PAGE_BYTES);
        pages |= (uintptr_t)low < end ? pages_between(chunk, low, (char *)end - 1) : 0;
    }
    for (uint32_t page = 0; !pieces && page < chunk->run.size / PAGE_BYTES; page++) {
        const char *const low = chunk->run.start + page * PAGE_BYTES;
        const char *const high = low + PAGE_BYTES - 1;
        if (high < chunk->first || all_free(chunk, low < chunk->first ? 0 : chunk_index(chunk, low),
                                            min_size(chunk_index(chunk, high) + 1, chunk->blocks)))
            pages |= bit(page);
    }
    return pages;
}

static bool check_free_count(const struct chunk *chunk) {
    const struct pieces *const pieces = chunk_pieces(chunk);
    size_t free = 0;
    uint64_t summary = 0;
    for (struct piece piece = {.start = chunk->run.start};
         pieces && (piece = ebb_pieces_next_free(pieces, piece.start + piece.size)).size > 0;)
        free += piece.size / GRAIN;
    for (uint32_t i = 0; !pieces && i * 64 < chunk->blocks; i++) {
        free += count_bits(chunk->bits[i] &
                           bit_range(0, (uint32_t)min_size(64, chunk->blocks - i * 64)));
        summary |= chunk->bits[i] ? bit(i) : 0;
    }
    return SOUND(free == chunk->free && (pieces || summary == chunk->summary), chunk->run.start);
}

bool ebb_chunk_check(const struct chunk *chunk) {
    const struct run *const run = &chunk->run;
    if (!SOUND(chunk->class < CLASSES &&
                   chunk->blocks == run->size / ebb_classes[chunk->class].size,
               run->start))
        return false;
    for (const char *at = run->start; at < run_end(run); at += UNIT_BYTES) {
        const struct unit *const unit = map_unit(at);
        const bool is_shut = chunk_pieces(chunk) || chunk->shut & pages_between(chunk, at, at);
        if (!SOUND(map_chunk(at) == chunk && unit_home(unit) == run_home(run), at) ||
            !SOUND(unit_bin(unit) == (is_shut ? 0 : bin_for_free(chunk, at)), at) ||
            !SOUND(unit->chunk_end == (uint32_t)(uintptr_t)end_of_blocks(chunk), at))
            return false;
    }
    return SOUND(end_of_blocks(chunk) + gap_at_end(run, chunk->class) == run_end(run),
                 run->start) &&
           check_free_count(chunk) &&
           SOUND(!(run->absent & ~ebb_chunk_free_pages(chunk)), run->start);
}
