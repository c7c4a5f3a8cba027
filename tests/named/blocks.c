/* Where blocks go, and how they are counted. */
#include "calls.h"
#include "heaps.h"

#define MEMBERS 8
#define BLOCKS_EACH 2000

static ebb_heap *heaps[3];
static void *blocks[MEMBERS][BLOCKS_EACH];

CASE_WITH(every_call_goes_to_the_heap_that_is_entered, .variants = ALLOCATOR_COUNT) {
    ebb_heap *const heap = create("tenant", NULL);
    for (size_t i = 0; i < 3 * (size_t)SAMPLE_COUNT; i++) {
        REQUIRE(ebb_heap_enter(heap) == NULL);
        void *const inside = allocators[variant].call(sample_sizes[i % SAMPLE_COUNT]);
        REQUIRE(ebb_heap_enter(NULL) == heap);
        void *const outside = allocators[variant].call(sample_sizes[i % SAMPLE_COUNT]);
        REQUIRE(inside && ebb_heap_of(inside) == heap && outside && !ebb_heap_of(outside));
        free(inside);
        free(outside);
    }
    REQUIRE_EQUAL(stats_of(heap).live_bytes, 0);
}

static void allocate_by_default(void) {
    REQUIRE(!ebb_heap_of(take(100)));
}

CASE(entering_holds_for_libraries_and_for_one_thread) {
    ebb_heap *const heap = create("tenant", NULL);
    ebb_heap_enter(heap);
    REQUIRE(ebb_heap_of(strdup("copied by libc")) == heap);
    REQUIRE(!ebb_heap_of(take_from(NULL, 100)));
    run_on_thread(allocate_by_default);
}

CASE(realloc_keeps_a_block_in_its_heap) {
    ebb_heap *const homes[] = {NULL, create("one", NULL), create("other", NULL)};
    for (size_t i = 0; i < 9; i++) {
        void *block = take_from(homes[i % 3], 16);
        ebb_heap_enter(homes[i / 3]);
        for (size_t step = 0; step < 200; step++) {
            const size_t next = random_size(step % 20 ? 64 * KIB : 40 * MIB);
            mark(block, 16, step);
            block = require_block(realloc(block, next), next, 16);
            REQUIRE(ebb_heap_of(block) == homes[i % 3] && is_marked(block, 16, step));
        }
        free(block);
    }
    REQUIRE_EQUAL(stats_of(homes[1]).live_bytes + stats_of(homes[2]).live_bytes, 0);
}

CASE_WITH(blocks_are_zeroed_and_aligned_on_request, EACH_SIZE) {
    const size_t size = sample_sizes[variant];
    ebb_heap *const heap = create("request", NULL);
    for (size_t round = 0; round < 4; round++) {
        fill(heap, many_of(size), size);
        REQUIRE(ebb_heap_reset(heap));
        for (size_t i = 0; i < many_of(size); i++)
            REQUIRE(is_all(require_block(ebb_heap_calloc(heap, 1, size), size, 16), size, 0));
    }
    for (size_t alignment = 1; alignment <= 4 * MIB; alignment *= 2)
        REQUIRE(ebb_heap_of(require_block(ebb_heap_aligned_alloc(heap, alignment, size), size,
                                          alignment)) == heap);
    REQUIRE(!ebb_heap_aligned_alloc(heap, 48, size) && errno == EINVAL);
    REQUIRE(!ebb_heap_calloc(heap, SIZE_MAX / 2, 3) && errno == ENOMEM);
    REQUIRE(!ebb_heap_malloc(heap, SIZE_MAX) && errno == ENOMEM);
}

static void allocate_everywhere(size_t member) {
    for (size_t i = 0; i < BLOCKS_EACH; i++) {
        ebb_heap_enter(heaps[random_below(COUNT_OF(heaps))]);
        const size_t size = random_size(i % 100 ? 2 * KIB : 2 * MIB);
        blocks[member][i] = i % 2 ? take(size) : take_from(heaps[i % COUNT_OF(heaps)], size);
    }
    ebb_heap_enter(NULL);
    crew_sleep();
}

static void free_a_neighbours_half(size_t member) {
    ebb_heap_enter(member % 2 ? heaps[0] : NULL);
    for (size_t i = 0; i < BLOCKS_EACH; i++) {
        void **const slot = &blocks[(member + 1) % MEMBERS][i];
        if (random_below(2)) {
            free(*slot);
            *slot = NULL;
        }
    }
    ebb_heap_enter(NULL);
    crew_sleep();
}

static void require_exact_counts(void) {
    for (size_t h = 0; h < COUNT_OF(heaps); h++) {
        size_t bytes = 0, count = 0;
        for (size_t i = 0; i < (size_t)MEMBERS * BLOCKS_EACH; i++) {
            void *const block = blocks[i % MEMBERS][i / MEMBERS];
            count += ebb_heap_of(block) == heaps[h];
            bytes += ebb_heap_of(block) == heaps[h] ? malloc_usable_size(block) : 0;
        }
        REQUIRE_EQUAL(stats_of(heaps[h]).live_bytes, bytes);
        REQUIRE_EQUAL(stats_of(heaps[h]).live_blocks, count);
        REQUIRE_AT_MOST(bytes, stats_of(heaps[h]).held_bytes);
    }
}

CASE_WITH(counts_are_exact_whoever_frees, .variants = 3) {
    start_with_options((const char *[]){"decay=off", "decay=off,fill=on", "decay=off"}[variant]);
    if (variant == 2)
        REQUIRE(ebb_profile_start(4 * KIB));
    for (size_t h = 0; h < COUNT_OF(heaps); h++)
        heaps[h] = create("tenant", NULL);
    for (size_t phase = 0; phase < 2; phase++) {
        crew_start(MEMBERS, phase ? free_a_neighbours_half : allocate_everywhere);
        crew_await_sleepers();
        require_exact_counts();
        crew_stop();
        require_exact_counts();
    }
    REQUIRE(ebb_check());
}

CASE(no_two_heaps_share_a_page) {
    ebb_heap *const homes[] = {NULL, create("one", NULL), create("other", NULL)};
    void **const all = blocks[0];
    for (size_t i = 0; i < BLOCKS_EACH; i++)
        all[i] = take_from(homes[i % 3], random_size(256));
    for (size_t i = 0; i < BLOCKS_EACH; i++)
        for (size_t j = 0; j < i; j++)
            REQUIRE(i % 3 == j % 3 || ((uintptr_t)all[i] ^ (uintptr_t)all[j]) >= 4 * KIB);
}

static void churn_in_heap(size_t member) {
    ebb_heap_enter(heaps[member % COUNT_OF(heaps)]);
    while (crew_is_working())
        churn(100, 64 * KIB);
}

static void use_heaps_in_child(void) {
    for (size_t h = 0; h < COUNT_OF(heaps); h++)
        chain_free(fill(heaps[h], 300, 200));
    ebb_heap *const own = create("child", NULL);
    fill(own, 300, 200);
    REQUIRE(strstr(report(EBB_STATS_JSON), "\"child\",\"instances\":1,\"live_bytes\":62400,"));
    REQUIRE(ebb_heap_destroy(own) && ebb_check());
}

CASE(a_child_of_fork_uses_heaps_that_were_busy) {
    start_for_forking("");
    for (size_t h = 0; h < COUNT_OF(heaps); h++)
        heaps[h] = create("tenant", NULL);
    crew_start(3, churn_in_heap);
    for (size_t i = 0; i < 20; i++)
        require_success_of(start_child(use_heaps_in_child));
    crew_stop();
}

static bool is_dumped(const void *block) {
    size_t count = 0;
    for (const struct mapping *each = list_mappings(&count); count-- > 0; each++)
        if ((const char *)block >= each->start && (const char *)block < each->end)
            return !each->kept_out_of_dumps;
    FAIL("%p is not mapped", block);
}

CASE(dump_off_keeps_that_heap_alone_out_of_core_dumps) {
    skip_if_emulated("the advice may not reach the kernel");
    for (size_t i = 0; i < 2 * (size_t)SAMPLE_COUNT; i++) {
        const size_t size = sample_sizes[i % SAMPLE_COUNT];
        ebb_heap *const secret = create("secret", "dump=off");
        void *const block = take_from(secret, size);
        REQUIRE(!is_dumped(block) && !is_dumped(realloc(block, 3 * size)));
        ebb_trim();
        REQUIRE(!is_dumped(take_from(secret, size)) && ebb_heap_destroy(secret));
        ebb_heap *const next = create("plain", NULL);
        REQUIRE(is_dumped(take_from(next, size)) && is_dumped(take_from(NULL, size)));
        REQUIRE(ebb_heap_destroy(next));
    }
}

struct supply {
    char *start, *next, *end;
};

static void *hand_over(size_t size, size_t alignment, void *context) {
    struct supply *const supply = context;
    char *const start = supply->next + -(uintptr_t)supply->next % alignment;
    free(take(100));
    if (start > supply->end || size > (size_t)(supply->end - start))
        return NULL;
    supply->next = start + size;
    return start;
}

CASE_WITH(a_callback_gives_a_heap_all_its_addresses, EACH_SIZE) {
    const size_t size = sample_sizes[variant], room = 16 * MIB + 3 * size;
    char *const start = map_scratch(room);
    struct supply supply = {start, start, start + room};
    ebb_heap *const heap = ebb_heap_create_from("supplied", NULL, hand_over, &supply);
    size_t total = 0;
    for (char *block = NULL; (block = ebb_heap_malloc(heap, size)); total += size)
        REQUIRE(block >= supply.start && block + size <= supply.end);
    REQUIRE(errno == ENOMEM && total >= room / 8);
    free(take(size));
    REQUIRE(ebb_heap_destroy(heap) && ebb_check());
}
