#include "actors.h"

#include <stdio.h>

#include "cache/registry.h"
#include "central/shard.h"
#include "machine.h"
#include "runner.h"

static struct cache *caches[ACTORS];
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
        assert_true(ebb_shards_open(shard));
    }
}

void crowd_shard(uint32_t shard) {
    for (size_t i = 0; i < 100; i++)
        ebb_note_collision(&ebb_shards[shard]->contention);
}

size_t act_as(size_t actor) {
    const size_t before = acting;
    caches[before] = ebb_thread_cache;
    ebb_thread_cache = caches[actor] ? caches[actor] : &ebb_no_cache;
    acting = actor;
    return before;
}

void actor_exit(void) {
    if (ebb_thread_cache != &ebb_no_cache)
        ebb_registry_leave();
}

void actors_exit_all(void) {
    for (size_t actor = ACTORS; actor > 0; actor--) {
        act_as(actor - 1);
        actor_exit();
    }
}
