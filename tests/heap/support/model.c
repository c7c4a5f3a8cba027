#include "model.h"

#include <errno.h>
#include <search.h>

#include "base/options.h"
#include "cache/cache.h"
#include "checks.h"
#include "machine.h"
#include "pages/usage.h"

static struct block slots[MODEL_SLOTS];
static void *by_address;

static struct place {
    ebb_heap *heap;
    bool was_entered;
} places[MODEL_HEAPS];

/* Blocks that overlap compare as equal. */
static int compare(const void *a, const void *b) {
    const struct block *const first = a;
    const struct block *const second = b;
    return (first->start >= second->start + second->size) -
           (second->start >= first->start + first->size);
}

static void enter(struct block *block) {
    if (!block->start)
        return;
    const struct block *const found = *(struct block **)tsearch(block, &by_address, compare);
    if (found != block)
        FAIL("%zu bytes at %p overlap the live %zu at %p", block->size, (void *)block->start,
             found->size, (void *)found->start);
}

static bool withdraw(const struct block *block) {
    return block->start && tdelete(block, &by_address, compare);
}

/* How things stood before a call. */
struct before {
    ebb_heap *heap;
    size_t held, refusals;
};

static struct before before_call(ebb_heap *heap) {
    return (struct before){heap, heap ? load_count(&heap->held) : 0, machine_refusals()};
}

static void judge_call(struct before before, size_t size, bool has_succeeded) {
    const size_t limit = before.heap ? load_count(&before.heap->limit) : SIZE_MAX;
    if (before.heap)
        REQUIRE_AT_MOST(load_count(&before.heap->held), max_size(before.held, limit));
    /* No chunk, rounding or room to grow takes this much more than was asked for. */
    const bool is_near_limit = before.held + 2 * size + HUGE_BYTES > limit;
    if (!has_succeeded && !is_near_limit && !option_is_on(OPTION_LIMIT) &&
        machine_refusals() == before.refusals)
        FAIL("a request for %zu bytes failed for no reason", size);
}

void model_free(size_t slot) {
    if (withdraw(&slots[slot]))
        block_free(&slots[slot]);
}

void model_allocate(size_t slot, enum call call, size_t size, size_t alignment) {
    model_free(slot);
    const struct before before = before_call(ebb_entered);
    judge_call(before, size, block_allocate(&slots[slot], call, size, alignment));
    enter(&slots[slot]);
}

void model_allocate_in(size_t slot, size_t place, enum call call, size_t size, size_t alignment) {
    model_free(slot);
    const struct before before = before_call(places[place].heap);
    judge_call(before, size, block_allocate_in(&slots[slot], before.heap, call, size, alignment));
    enter(&slots[slot]);
}

void model_close_heap(size_t place) {
    ebb_heap_close(places[place].heap);
    places[place] = (struct place){0};
}

void model_create_heap(size_t place, const char *options) {
    model_close_heap(place);
    const size_t refusals = machine_refusals();
    ebb_heap *const heap = places[place].heap = ebb_heap_create("model", options);
    if (!heap) {
        REQUIRE(errno == ENOMEM && machine_refusals() > refusals);
        return;
    }
    REQUIRE_EQUAL(stats_of(heap).held_bytes | stats_of(heap).limit_hits, 0);
    for (size_t slot = 0; slot < MODEL_SLOTS; slot++)
        REQUIRE(slots[slot].heap != heap);
    for (size_t other = 0; other < MODEL_HEAPS; other++)
        REQUIRE(other == place || places[other].heap != heap);
}

void model_enter_heap(size_t place) {
    const ebb_heap *const left = ebb_entered;
    REQUIRE(ebb_heap_enter(places[place].heap) == left);
    places[place].was_entered = true;
}

void model_configure_heap(size_t place, const char *options) {
    REQUIRE(!places[place].heap || ebb_heap_configure(places[place].heap, options));
}

void model_reset_heap(size_t place, bool destroys) {
    ebb_heap *const heap = places[place].heap;
    if (!heap)
        return;
    const bool is_done = (destroys ? ebb_heap_destroy : ebb_heap_reset)(heap);
    REQUIRE(places[place].was_entered ? !is_done && errno == EBUSY : is_done);
    if (!is_done)
        return;
    for (size_t slot = 0; slot < MODEL_SLOTS; slot++)
        if (slots[slot].heap == heap && withdraw(&slots[slot]))
            slots[slot] = (struct block){0};
    REQUIRE_EQUAL(stats_of(heap).live_bytes, 0);
    REQUIRE(!destroys || stats_of(heap).held_bytes == 0);
    places[place].heap = destroys ? NULL : heap;
}

void model_resize(size_t slot, size_t size) {
    const struct before before = before_call(slots[slot].heap);
    if (withdraw(&slots[slot]))
        judge_call(before, size, block_resize(&slots[slot], size));
    enter(&slots[slot]);
}

void model_defrag(size_t slot) {
    if (withdraw(&slots[slot]))
        block_defrag(&slots[slot]);
    enter(&slots[slot]);
}

size_t model_size(size_t slot) {
    return slots[slot].size;
}

void model_audit(void) {
    assert_heap_holds(slots, MODEL_SLOTS);
    const struct ebb_stats stats = heap_stats();
    REQUIRE_BETWEEN(gauge(GAUGE_RESIDENT), stats.live_bytes + stats.cached_bytes,
                    stats.mapped_bytes);
    /* What the kernel refuses to unmap may be written off. */
    REQUIRE_BETWEEN(stats.mapped_bytes, machine_refusals() ? 0 : machine_mapped_bytes(),
                    machine_mapped_bytes());
}

void model_clear(void) {
    model_audit();
    for (size_t slot = 0; slot < MODEL_SLOTS; slot++)
        model_free(slot);
    for (size_t place = 0; place < MODEL_HEAPS; place++)
        model_close_heap(place);
}
