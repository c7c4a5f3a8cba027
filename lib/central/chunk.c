#include "central/chunk.h"

#include "base/fault.h"
#include "base/poison.h"
#include "central/central.h"
#include "os/kernel.h"
#include "os/mapping.h"
#include "pages/usage.h"

_Static_assert(MAX_CHUNK_UNITS *UNIT_BYTES / PAGE_BYTES <= 64, "a chunk's pages fit one word");

#define UNIT_PAGES ((uint32_t)(UNIT_BYTES / PAGE_BYTES))

uint64_t ebb_secret;
_Atomic bool ebb_tags_have_lapsed;
_Atomic(void *) ebb_freed_twice, ebb_lost_its_tag;

static size_t bitmap_words(size_t blocks) {
    return (blocks + 63) / 64;
}

size_t ebb_chunk_descriptor_bytes(uint32_t kind) {
    static const uint16_t sizes[DESCRIPTOR_SIZES] = {128, 256, 640};
    return sizes[kind];
}

uint32_t ebb_chunk_descriptor_kind(size_t blocks) {
    const size_t bytes = offsetof(struct chunk, bits) + bitmap_words(blocks) * sizeof(uint64_t);
    uint32_t kind = 0;
    while (kind < DESCRIPTOR_SIZES - 1 && ebb_chunk_descriptor_bytes(kind) < bytes)
        kind++;
    ASSERT(bytes <= ebb_chunk_descriptor_bytes(kind));
    return kind;
}

void ebb_chunk_set_home(struct chunk *chunk, uint8_t home) {
    atomic_store_explicit(&chunk->home, home, memory_order_relaxed);
    for (const char *at = chunk->run->start; at < run_end(chunk->run); at += UNIT_BYTES)
        atomic_store_explicit(&map_unit(at)->home, home, memory_order_relaxed);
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

/* `chunk` is NULL for a run that is one no longer. */
static void describe_units(const struct run *run, const struct chunk *chunk) {
    for (const char *at = run->start; at < run_end(run); at += UNIT_BYTES) {
        struct unit *const unit = map_unit(at);
        unit->chunk_end = chunk ? (uint32_t)(uintptr_t)end_of_blocks(chunk) : 0;
        unit->class = chunk ? chunk->class : 0;
        unit_set_bin(unit, chunk ? bin_for_free(chunk, at) : 0);
        unit_set_slot(unit, chunk ? (uintptr_t)chunk + SLOT_IS_CHUNK : 0);
    }
}

/* A chunk of a few blocks is staggered as a whole, if none of them starts in its last unit. */
static size_t gap_at_end(const struct run *run, uint32_t class, size_t blocks) {
    const size_t size = ebb_classes[class].size;
    const size_t room = min_size(run->size - size * blocks, PAGE_BYTES - CACHE_LINE);
    uint64_t seed = (uintptr_t)run->start;
    return size > UNIT_BYTES && !is_paged_class(class)
               ? next_random(&seed) % (room / CACHE_LINE + 1) * CACHE_LINE
               : 0;
}

void ebb_chunk_format(struct chunk *chunk, struct run *run, uint32_t class,
                      enum chunk_length length, uint8_t home) {
    const struct size_class *const info = &ebb_classes[class];
    const size_t blocks = info->blocks[length];
    const size_t words = bitmap_words(blocks);
    chunk->first = run_end(run) - gap_at_end(run, class, blocks) - info->size * blocks;
    chunk->run = run;
    chunk->used_at = 0;
    chunk->free = chunk->blocks = (uint16_t)blocks;
    chunk->class = (uint8_t) class;
    chunk->is_aging = false;
    chunk->swept_in = 0;
    chunk->absent = run->absent;
    chunk->untagged = class == BATCH_CLASS ? 0 : bit_range(0, (uint32_t)(run->size / PAGE_BYTES));
    chunk->summary = bit_range(0, (uint32_t)words);
    for (size_t i = 0; i < words - 1; i++)
        chunk->bits[i] = UINT64_MAX;
    chunk->bits[words - 1] = bit_range(0, (uint32_t)(blocks - (words - 1) * 64));
    run->use = RUN_CHUNK;
    describe_units(run, chunk);
    ebb_chunk_set_home(chunk, home);
    (class == BATCH_CLASS ? unpoison : poison)(run->start, run->size);
}

void ebb_chunk_unformat(struct chunk *chunk) {
    describe_units(chunk->run, NULL);
    chunk->run->use = RUN_SPARE;
    chunk->run->absent = chunk->absent;
    chunk->run->is_unused = false;
}

static uint64_t pages_between(const struct chunk *chunk, const char *low, const char *high) {
    const size_t first = (size_t)(low - chunk->run->start) / PAGE_BYTES;
    const size_t last = (size_t)(high - chunk->run->start) / PAGE_BYTES;
    return bit_range((uint32_t)first, (uint32_t)(last - first + 1));
}

/* The first block that starts on this page or a later one, or the end of the blocks. */
static char *block_from(const struct chunk *chunk, uint32_t page) {
    const uint32_t size = ebb_classes[chunk->class].size;
    const uint32_t offset =
        (uint32_t)excess((uintptr_t)chunk->run->start + page * PAGE_BYTES, (uintptr_t)chunk->first);
    return chunk->first + min_size((offset + size - 1) / size, chunk->blocks) * size;
}

static void tag_pages(struct chunk *chunk, uint64_t pages) {
    const size_t size = ebb_classes[chunk->class].size;
    const uint64_t secret = ebb_secret;
    const size_t bin = BIN_OFFSET((size_t)chunk->class);
    pages &= chunk->untagged;
    chunk->untagged &= ~pages;
    while (pages) {
        const struct bit_row row = take_lowest_row(&pages);
        const char *const end = block_from(chunk, row.first + row.count);
        for (char *block = block_from(chunk, row.first); block < end; block += size)
            mark_free(block, tag_of(secret, block, bin), MIN_ALIGNMENT);
    }
}

bool ebb_chunk_untag(struct chunk *chunk, uint64_t pages) {
    const size_t size = ebb_classes[chunk->class].size;
    const uint64_t secret = ebb_secret;
    const size_t bin = BIN_OFFSET((size_t)chunk->class);
    bool is_sound = true;
    if (chunk->class == BATCH_CLASS)
        return true;
    /* A block may reach into a row from a page that stays. */
    for (uint64_t firsts = pages & ~(pages << 1); firsts; firsts &= firsts - 1) {
        char *const next = block_from(chunk, lowest_bit(firsts));
        if (next > chunk->first && next > chunk->run->start + lowest_bit(firsts) * PAGE_BYTES &&
            !(pages_between(chunk, next - size, next - size) & chunk->untagged))
            is_sound &= check_tag(next - size, tag_of(secret, next - size, bin));
    }
    pages &= ~chunk->untagged;
    chunk->untagged |= pages;
    while (pages) {
        const struct bit_row row = take_lowest_row(&pages);
        const char *const end = block_from(chunk, row.first + row.count);
        for (char *block = block_from(chunk, row.first); block < end; block += size)
            is_sound &= retire_tag(block, tag_of(secret, block, bin));
    }
    return is_sound;
}

void ebb_chunk_note_holes(const struct chunk *chunk, uint64_t pages) {
    for (; pages; pages &= pages - 1)
        unit_set_bin(map_unit(chunk->run->start + lowest_bit(pages) * PAGE_BYTES), 0);
}

/* Gives the units of these pages their bins back, and returns all their pages. */
static uint64_t fill_holes(const struct chunk *chunk, uint64_t pages) {
    for (uint32_t page = lowest_bit(pages) / UNIT_PAGES * UNIT_PAGES, last = highest_bit(pages);
         page <= last; page += UNIT_PAGES) {
        const char *const start = chunk->run->start + page * PAGE_BYTES;
        if (unit_bin(map_unit(start)) != bin_for_free(chunk, start)) {
            unit_set_bin(map_unit(start), bin_for_free(chunk, start));
            pages |= bit_range(page, UNIT_PAGES);
        }
    }
    return pages;
}

/* Readies the pages from `low` to `high` for use: tags their blocks and counts them as resident. */
static void open_pages(struct chunk *chunk, const char *low, const char *high) {
    const uint64_t pages = fill_holes(chunk, pages_between(chunk, low, high));
    const size_t bytes = count_bits(pages & chunk->absent) * PAGE_BYTES;
    tag_pages(chunk, pages);
    if (bytes == 0)
        return;
    chunk->absent &= ~pages;
    ebb_usage_add_resident(bytes);
    /* Only a purge leaves this stamp on a chunk that is not aging. */
    if (!chunk->is_aging && chunk->used_at)
        ebb_usage_note_reuse(bytes, chunk->queued_at);
}

void ebb_chunk_populate(struct chunk *chunk) {
    if (ebb_kernel_page_size() == PAGE_BYTES)
        ebb_os_populate(chunk->run->start, chunk->run->size, SIZE_MAX);
    open_pages(chunk, chunk->run->start, run_end(chunk->run) - 1);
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
    if ((chunk->absent | chunk->untagged) && count > 0)
        open_pages(chunk, end[-1], (char *)*stop + size - 1);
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
            if (!(pages & chunk->absent)) {
                tag_pages(chunk, pages);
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
    uint64_t pages = 0;
    for (uint32_t page = 0; page < chunk->run->size / PAGE_BYTES; page++) {
        const char *const low = chunk->run->start + page * PAGE_BYTES;
        const char *const high = low + PAGE_BYTES - 1;
        if (high < chunk->first || all_free(chunk, low < chunk->first ? 0 : chunk_index(chunk, low),
                                            min_size(chunk_index(chunk, high) + 1, chunk->blocks)))
            pages |= bit(page);
    }
    return pages;
}

bool ebb_chunk_check(const struct chunk *chunk) {
    const struct run *const run = chunk->run;
    if (!SOUND(chunk->class < CLASSES, run->start))
        return false;
    const struct size_class *const info = &ebb_classes[chunk->class];
    const enum chunk_length length =
        chunk->blocks == info->blocks[CHUNK_SHORT] ? CHUNK_SHORT : CHUNK_LONG;
    if (!SOUND(chunk->blocks == info->blocks[length], run->start))
        return false;
    const size_t words = bitmap_words(chunk->blocks);
    size_t free = 0;
    uint64_t summary = 0;
    for (uint32_t i = 0; i < words; i++) {
        free += count_bits(chunk->bits[i]);
        summary |= chunk->bits[i] ? bit(i) : 0;
    }
    for (const char *at = run->start; at < run_end(run); at += UNIT_BYTES) {
        const struct unit *const unit = map_unit(at);
        if (!SOUND(map_chunk(at) == chunk && unit->class == chunk->class, at) ||
            !SOUND(unit_home(unit) == chunk_home(chunk), at) ||
            !SOUND(unit_bin(unit) == bin_for_free(chunk, at) || unit_bin(unit) == 0, at) ||
            !SOUND(unit->chunk_end == (uint32_t)(uintptr_t)end_of_blocks(chunk), at))
            return false;
    }
    const uint64_t last_word = bit_range(0, (uint32_t)(chunk->blocks - (words - 1) * 64));
    return SOUND(run->size == info->units[length] * UNIT_BYTES, run->start) &&
           SOUND(end_of_blocks(chunk) + gap_at_end(run, chunk->class, chunk->blocks) ==
                     run_end(run),
                 run->start) &&
           SOUND(free == chunk->free && summary == chunk->summary, run->start) &&
           SOUND((chunk->bits[words - 1] & ~last_word) == 0, run->start) &&
           SOUND(!((chunk->absent | chunk->untagged) & ~ebb_chunk_free_pages(chunk)), run->start);
}
