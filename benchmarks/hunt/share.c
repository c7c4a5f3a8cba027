#include "hunt/share.h"

#include <math.h>
#include <sys/mman.h>

#include "harness/blocks.h"
#include "hunt/load.h"
#include "hunt/source.h"

#define SMALLEST_BLOCK 16
#define LARGEST_BLOCK (256 * MIB)
#define SPREAD_POINTS 256
/* In a wave, sizes drift and the heap changes so many times. */
#define STAGES 256

/* Factors from 1 to the spread's end, with as many in each doubling. */
static double spread[SPREAD_POINTS + 1];
/* Of 2^32 blocks, how many have the other size, so that the two sizes have the same bytes. */
static uint64_t other_odds;

static size_t ring_capacity(size_t budget) {
    double least = (double)(load.drift != 0 && load.drift < load.size ? load.drift : load.size);
    if (load.other != 0)
        least = 2 / (1 / least + 1 / (double)load.other);
    /* The middle factor is below the mean one. */
    return (size_t)((double)budget / (least * spread[SPREAD_POINTS / 2])) + 2 * load.abreast;
}

struct share *shares_create(size_t count, size_t *bookkeeping) {
    for (size_t point = 0; point <= SPREAD_POINTS; point++)
        spread[point] = pow(1 + (double)load.spread / 100, (double)point / SPREAD_POINTS);
    other_odds = load.other == 0 ? 0 : (load.size << 32) / (load.size + load.other);

    const size_t budget = load.mib * MIB / count;
    const size_t capacity = ring_capacity(budget);
    const size_t survivors = load.keep == 0 ? 0 : capacity * load.keep * load.waves / 100 + 1;
    struct share *const shares = table_map(count, sizeof *shares);
    struct block *const blocks = table_map(count * (capacity + survivors), sizeof *blocks);
    uint8_t *const own = load.own == 0 ? NULL
                                       : mmap(NULL, count * budget, PROT_READ | PROT_WRITE,
                                              MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (own == MAP_FAILED)
        fail("cannot map the program's own memory");
    for (size_t index = 0; index < count; index++) {
        struct share *const share = &shares[index];
        share->ring = blocks + index * (capacity + survivors);
        share->capacity = capacity;
        share->survivors = share->ring + capacity;
        share->survivor_capacity = survivors;
        share->budget = budget;
        share->random = (load.seed << 32) + index * 0x9e3779b97f4a7c15U;
        share->own = own == NULL ? NULL : own + index * budget;
    }
    *bookkeeping = count * (sizeof *shares + (capacity + survivors) * sizeof *blocks);
    return shares;
}

static struct block *block_at(const struct share *share, size_t index) {
    index += share->first;
    return &share->ring[index < share->capacity ? index : index - share->capacity];
}

static struct block take(struct share *share) {
    struct block *const oldest = block_at(share, 0);
    if (load.order == ORDER_LIFO)
        return *block_at(share, --share->count);
    struct block *const chosen = load.order == ORDER_FIFO
                                     ? oldest
                                     : block_at(share, random_below(&share->random, share->count));
    const struct block taken = *chosen;
    *chosen = *oldest;
    share->first = (size_t)(block_at(share, 1) - share->ring);
    share->count--;
    return taken;
}

static void begin_stage(struct share *share) {
    const size_t wave_bytes = share->budget + share->budget * load.churn / 100;
    const double along =
        ((double)share->wave + (double)share->made / (double)wave_bytes) / (double)load.waves;
    const double growth = load.drift == 0 ? 1 : (double)load.drift / (double)load.size;
    share->size = (double)load.size * pow(growth, fmin(along, 1));
    share->next_stage = share->made + wave_bytes / STAGES;
    source_enter(random_bits(&share->random) >> 32);
}

static struct block draw(struct share *share, bool is_first_build) {
    const uint64_t bits = random_bits(&share->random);
    const size_t point = (bits >> 56) % SPREAD_POINTS;
    const double between = (double)(uint16_t)(bits >> 40) / UINT16_MAX;
    const double base = (uint32_t)bits < other_odds ? (double)load.other : share->size;
    size_t size = (size_t)(base * (spread[point] + between * (spread[point + 1] - spread[point])));
    size = size < SMALLEST_BLOCK ? SMALLEST_BLOCK : size > LARGEST_BLOCK ? LARGEST_BLOCK : size;

    uint64_t touch = load.touch;
    if (touch == TOUCH_SOME)
        touch = random_below(&share->random, 2) == 0 ? TOUCH_ALL : TOUCH_START;
    else if (touch == TOUCH_FADING)
        touch = is_first_build ? TOUCH_ALL : TOUCH_START;
    return (struct block){.size = (uint32_t)(size + load.header),
                          .mark = (uint8_t)(bits >> 32) | 1,
                          .touch = (uint8_t)touch};
}

static bool has_room(const struct share *share, size_t bytes) {
    return share->count == 0 ||
           (share->live + bytes <= share->budget && share->count + load.abreast <= share->capacity);
}

/* Makes as many blocks as go abreast. Without room it frees others if it `evicts`, or else fails.
 */
static bool add_blocks(struct share *share, bool evicts) {
    if (share->made >= share->next_stage)
        begin_stage(share);
    struct block fresh[MOST_ABREAST];
    const size_t count = load.abreast;
    size_t bytes = 0;
    for (size_t index = 0; index < count; index++) {
        fresh[index] = draw(share, !evicts && share->wave == 0);
        bytes += fresh[index].size;
    }
    while (!has_room(share, bytes)) {
        if (!evicts)
            return false;
        const struct block victim = take(share);
        block_check(&victim);
        free(victim.bytes);
        share->live -= victim.size;
    }
    blocks_make(fresh, count, &share->copying);
    for (size_t index = 0; index < count; index++)
        *block_at(share, share->count++) = fresh[index];
    share->live += bytes;
    share->made += bytes;
    return true;
}

void share_build(struct share *share, uint64_t wave) {
    share->wave = wave;
    share->made = 0;
    begin_stage(share);
    while (add_blocks(share, false)) {
    }
    source_leave();
}

void share_churn(struct share *share) {
    const size_t goal = share->made + share->budget * load.churn / 100 / CHURN_STEPS;
    begin_stage(share);
    while (share->made < goal)
        add_blocks(share, true);
    source_leave();
}

/* The program's own memory takes the place of a block that is about to be freed. */
static void hand_over(struct share *share, const struct block *block) {
    const size_t bytes = block_written(block) * load.own / 100;
    if (share->own_used + bytes > share->budget)
        return;
    memcpy(share->own + share->own_used, block->bytes, bytes);
    share->own_used += bytes;
}

void share_drain(struct share *share) {
    const bool hands_over = share->own != NULL && share->wave + 1 == load.waves;
    const bool frees = !source_frees_at_once();
    while (share->count > 0) {
        const struct block block = take(share);
        if (share->survivor_count < share->survivor_capacity &&
            random_below(&share->random, 100) < load.keep) {
            share->survivors[share->survivor_count++] = block;
            continue;
        }
        block_check(&block);
        if (hands_over)
            hand_over(share, &block);
        if (frees)
            free(block.bytes);
        share->live -= block.size;
    }
}

void share_check(const struct share *share) {
    for (size_t index = 0; index < share->count; index++)
        block_check(block_at(share, index));
    for (size_t index = 0; index < share->survivor_count; index++)
        block_check(&share->survivors[index]);
}
