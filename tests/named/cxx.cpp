/* <ebbmalloc.hpp>, and new in a heap. */
#include <ebbmalloc.hpp>
#include <memory>
#include <string>
#include <vector>

#include "scenario.h"

template <typename Body> static bool runs_out(Body body) {
    try {
        body();
    } catch (const std::bad_alloc &) {
        return true;
    }
    return false;
}

static ebb_heap *heap_of_new() {
    return ebb_heap_of(std::make_unique<int>().get());
}

CASE(scopes_nest_and_end_with_an_exception) {
    ebb_heap *const outer = ebb_heap_create("outer", nullptr);
    ebb_heap *const inner = ebb_heap_create("inner", "limit=1M");
    {
        const ebb::heap_scope scope(outer);
        REQUIRE(runs_out([inner] {
            const ebb::heap_scope nested(inner);
            REQUIRE(heap_of_new() == inner && new (std::nothrow) char[2 * MIB] == nullptr);
            std::vector<std::string> lines;
            while (lines.size() < MIB)
                lines.emplace_back(100, 'x');
        }));
        REQUIRE(heap_of_new() == outer);
    }
    REQUIRE(heap_of_new() == nullptr);
}

CASE(a_resource_allocates_from_its_heap_without_entering_it) {
    ebb_heap *const heap = ebb_heap_create("request", "limit=4M");
    ebb::heap_resource resource(heap);
    for (size_t alignment = 1; alignment <= 64 * KIB; alignment *= 2) {
        void *const block = resource.allocate(100, alignment);
        REQUIRE(ebb_heap_of(block) == heap && reinterpret_cast<uintptr_t>(block) % alignment == 0);
        resource.deallocate(block, 100, alignment);
    }
    REQUIRE(runs_out([&resource] { std::pmr::string(5 * MIB, 'x', &resource).clear(); }));
    struct ebb_heap_stats stats = {};
    ebb_heap_stats_get(heap, &stats, sizeof stats);
    REQUIRE(stats.live_blocks == 0 && ebb_heap_destroy(heap));
}

CASE(a_container_that_is_moved_to_another_heap_leaves_no_block_behind) {
    ebb::heap_resource request(ebb_heap_create("request", nullptr));
    ebb::heap_resource cache(ebb_heap_create("cache", nullptr));
    REQUIRE(request == ebb::heap_resource(request.heap()));
    std::pmr::string kept(&cache);
    kept = std::pmr::string(100, 'x', &request);
    REQUIRE(ebb_heap_of(kept.data()) == cache.heap());
}
