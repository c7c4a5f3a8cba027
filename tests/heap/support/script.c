#include "script.h"

#include <stdlib.h>

#include "actors.h"
#include "central/classes.h"
#include "checks.h"
#include "machine.h"
#include "model.h"
#include "pages/usage.h"
#include "reclaim/reclaim.h"

/* Single calls keep to a few slots, so that they often meet a live block. */
#define BUSY_SLOTS 256

#define BURST_BYTES MIB
#define BIG_BYTES_PER_BYTE (16 * KIB)

/* Zeros, once the bytes have run out. */
static size_t draw(struct script *script) {
    if (script->length == 0)
        return 0;
    script->length--;
    return *script->bytes++;
}

static size_t draw_up_to(struct script *script, size_t most) {
    const size_t high = draw(script);
    return (high * 256 + draw(script)) * most / UINT16_MAX;
}

static size_t afford(struct script *script, size_t size) {
    if (size > script->big_bytes)
        return size % MAX_SMALL_BYTES;
    script->big_bytes -= size > MAX_SMALL_BYTES ? size : 0;
    return size;
}

static size_t draw_rare_size(struct script *script) {
    const size_t kind = draw(script);
    if (kind < 200)
        return MIB + draw_up_to(script, 3 * MIB);
    if (kind < 216)
        return draw_up_to(script, MAX_RUN_BYTES);
    if (kind < 232)
        return MAX_RUN_BYTES - 1 + kind % 3;
    return MAX_RUN_BYTES + draw_up_to(script, 2 * MAX_RUN_BYTES);
}

static size_t draw_size(struct script *script) {
    const size_t kind = draw(script);
    size_t size = 0;
    if (kind < 128)
        size = draw(script);
    else if (kind < 208)
        size = draw_up_to(script, MAX_SMALL_BYTES >> kind % 6);
    else if (kind < 224)
        size = ((size_t)32 << kind % 16) - 1 + draw(script) % 3;
    else if (kind < 254)
        size = MAX_SMALL_BYTES + draw_up_to(script, MIB >> kind % 6);
    else
        size = draw_rare_size(script);
    return afford(script, size);
}

static void allocate_plainly(struct script *script) {
    const size_t slot = draw(script);
    const enum call call = (enum call)(draw(script) % CALL_ALIGNED_ALLOC);
    model_allocate(slot, call, draw_size(script), 1);
}

static void allocate_aligned(struct script *script) {
    const size_t slot = draw(script);
    const size_t kind = draw(script);
    const size_t shift = draw(script) % (kind < 224 ? 14 : 26);
    const enum call call =
        (enum call)(CALL_ALIGNED_ALLOC + kind % (CALL_KINDS - CALL_ALIGNED_ALLOC));
    model_allocate(slot, call, draw_size(script), (size_t)1 << shift);
}

static void release(struct script *script) {
    model_free(draw(script));
}

static void resize(struct script *script) {
    const size_t slot = draw(script);
    model_resize(slot, draw_size(script));
}

/* From half to one and a half times the size, which is where resizing in place is tried. */
static void resize_a_little(struct script *script) {
    const size_t slot = draw(script);
    const size_t size = model_size(slot);
    model_resize(slot, afford(script, size / 2 + draw_up_to(script, size)));
}

/* Slots beyond the busy ones, every `step`th of them. */
struct stretch {
    size_t first, end, step;
};

static struct stretch draw_stretch(struct script *script) {
    const size_t first = BUSY_SLOTS + draw_up_to(script, MODEL_SLOTS - BUSY_SLOTS);
    const size_t end = min_size(first + 2 * draw(script), MODEL_SLOTS);
    return (struct stretch){first, end, 1 + draw(script) % 3};
}

static void allocate_burst(struct script *script) {
    const struct stretch stretch = draw_stretch(script);
    const size_t size = draw_size(script) % (2 * MAX_SMALL_BYTES);
    const size_t end = min_size(stretch.end, stretch.first + BURST_BYTES / (size + 1));
    for (size_t slot = stretch.first; slot < end; slot += stretch.step)
        model_allocate(slot, CALL_MALLOC, size, 1);
}

static void release_burst(struct script *script) {
    const struct stretch stretch = draw_stretch(script);
    for (size_t slot = stretch.first; slot < stretch.end; slot += stretch.step)
        model_free(slot);
}

static void defrag(struct script *script) {
    model_defrag(draw(script));
    const struct stretch stretch = draw_stretch(script);
    for (size_t slot = stretch.first; slot < stretch.end; slot += 4 * stretch.step)
        model_defrag(slot);
}

static void switch_actor(struct script *script) {
    act_as(draw(script) % ACTORS);
}

static void pass_time(struct script *script) {
    const size_t amount = draw(script);
    machine_pass_time(amount * amount / 32);
    if (amount % 2)
        ebb_reclaim_tick();
}

static void change_option(struct script *script) {
    static const char *const choices[] = {
        "decay=0",        "decay=50ms",    "decay=1s",       "decay=off",      "limit=8M",
        "limit=64M",      "limit=off",     "limit=off",      "soft_limit=16M", "soft_limit=off",
        "soft_limit=off", "huge_pages=on", "huge_pages=off", "shards=1",       "shards=3",
        "free_tags=off",  "free_tags=on",  "shards=64",      "sandbox=on",     "sandbox=off",
        "sandbox=off",
    };
    const size_t choice = draw(script) % (COUNT_OF(choices) + 3);
    if (!script->changes_options)
        return;
    if (choice < COUNT_OF(choices))
        configure(choices[choice]);
    else if (choice == COUNT_OF(choices))
        REQUIRE(ebb_profile_start(16 * KIB));
    else
        ebb_profile_stop();
}

static void act_on_whole_heap(struct script *script) {
    const size_t choice = draw(script) % 8;
    if (choice == 0)
        ebb_trim();
    else if (choice == 1)
        ebb_reclaim_trim(true);
    else if (choice < 4)
        model_audit();
    else if (choice == 4)
        crowd_shard((uint32_t)(draw(script) % shard_count()));
    else
        actor_exit();
}

static void allocate_in_heap(struct script *script) {
    const size_t slot = draw(script), place = draw(script) % MODEL_HEAPS;
    const size_t kind = draw(script);
    const enum call call = kind < 128 ? CALL_MALLOC : kind < 192 ? CALL_CALLOC : CALL_ALIGNED_ALLOC;
    model_allocate_in(slot, place, call, draw_size(script), (size_t)1 << kind % 24);
}

/* Enough calls for the actor to get a cache for the heap. */
static void allocate_burst_in_heap(struct script *script) {
    const struct stretch stretch = draw_stretch(script);
    const size_t place = draw(script) % MODEL_HEAPS;
    const size_t size = draw_size(script) % (2 * MAX_SMALL_BYTES);
    const size_t end = min_size(stretch.end, stretch.first + BURST_BYTES / (size + 1));
    for (size_t slot = stretch.first; slot < end; slot += stretch.step)
        model_allocate_in(slot, place, CALL_MALLOC, size, 1);
}

/* Half of the places are never entered, so that their heaps can be reset. */
static void act_on_named_heap(struct script *script) {
    static const char *const options[] = {"limit=256K", "limit=8M", "limit=off",
                                          "limit=off",  "dump=off", NULL};
    const size_t place = draw(script) % MODEL_HEAPS, choice = draw(script) % 16;
    if (!script->uses_heaps)
        return;
    if (choice < 4)
        model_create_heap(place, options[draw(script) % COUNT_OF(options)]);
    else if (choice < 7)
        model_enter_heap(place / 2);
    else if (choice < 10)
        ebb_heap_enter(NULL);
    else if (choice < 11)
        model_configure_heap(place, options[draw(script) % 4]);
    else if (choice < 12)
        model_close_heap(place);
    else
        model_reset_heap(place, choice == 12);
}

static void step(struct script *script) {
    static const struct {
        uint8_t weight; /* out of 256 */
        void (*run)(struct script *script);
    } steps[] = {
        {54, allocate_plainly},
        {18, allocate_in_heap},
        {3, allocate_burst_in_heap},
        {5, act_on_named_heap},
        {24, allocate_aligned},
        {56, release},
        {24, resize},
        {32, resize_a_little},
        {6, allocate_burst},
        {6, release_burst},
        {3, defrag},
        {18, switch_actor},
        {3, pass_time},
        {2, change_option},
        {2, act_on_whole_heap},
    };
    size_t choice = draw(script);
    size_t index = 0;
    while (choice >= steps[index].weight)
        choice -= steps[index++].weight;
    steps[index].run(script);
}

void script_play(struct script script) {
    while (script.length > 0)
        step(&script);
}

void script_play_random(uint64_t seed, struct script script) {
    uint8_t *const bytes = calloc(script.length, 1);
    for (size_t i = 0; i < script.length; i++)
        bytes[i] = (uint8_t)next_random(&seed);
    script.bytes = bytes;
    script.big_bytes = script.length * BIG_BYTES_PER_BYTE;
    script_play(script);
    free(bytes);
}

void script_end(void) {
    model_clear();
    configure(
        "decay=1s,limit=off,soft_limit=off,huge_pages=on,free_tags=on,shards=auto,sandbox=off");
    ebb_profile_stop();
    actors_exit_all();
}
