#include "actors.h"

#include <stdio.h>

#include "cache/registry.h"
#include "central/shard.h"
#include "checks.h"
#include "machine.h"

static struct {
    struct cache *cache;
    ebb_heap *entered;
    bool is_busy;
} actors[ACTORS];
static size_t acting;

void actors_take_stage(void) {
    machine_pass_time(0);
    configure("background=off,soft_limit=off");
}

void use_shards(uint32_t count) {
    char option[32];
    snprintf(option, sizeof option, "shards=%u", count);
    configure(option);
    for (uint32_t shard = shard_count(); shard < count; shard++) {
        ebb_shard_prepare(shard);
        REQUIRE(ebb_shards_open(shard));
    }
}

void crowd_shard(uint32_t shard) {
    for (size_t i = 0; i < 2 * (size_t)COLLISIONS; i++)
        ebb_note_collision(&ebb_shards[shard]->contention);
}

size_t act_as(size_t actor) {
    const size_t before = acting;
    actors[before].cache = ebb_own_cache;
    actors[before].entered = ebb_entered;
    actors[before].is_busy = ebb_is_busy;
    ebb_own_cache = actors[actor].cache;
    ebb_entered = actors[actor].entered;
    set_busy(actors[actor].is_busy, actors[actor].is_busy ? NO_CACHE : cache_for_fast_paths());
    acting = actor;
    return before;
}

void actor_exit(void) {
    set_busy(true, NO_CACHE);
    if (ebb_own_cache)
        ebb_registry_leave();
    ebb_entered = NULL;
    set_busy(false, NO_CACHE);
}

void actors_exit_all(void) {
    for (size_t actor = ACTORS; actor > 0; actor--) {
        act_as(actor - 1);
        actor_exit();
    }
}
