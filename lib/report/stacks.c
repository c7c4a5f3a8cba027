#include "report/stacks.h"

#include <string.h>

#include "base/bits.h"
#include "base/lock.h"
#include "pages/usage.h"

/* A multiple of every page size. Tables and their entries are mapped in such steps. */
#define SLAB_BYTES (64 * KIB)
/* Recursive programs have stacks without number. Past this much, a new stack is cut to its
 * innermost frame, and the program's size bounds how many of those there are. */
#define MAX_STACK_BYTES (64 * MIB)
/* A program may name a thread or a heap for each request. Past so many names of a kind, or so many
 * more accounts than stacks, new ones are summed under OTHER_NAME. */
#define MAX_NAMES 16384
#define MAX_EXTRA_ACCOUNTS 131072
#define OTHER_NAME "(other)"

struct sample {
    union {
        struct account *account;
        struct sample *next_spare;
    };
    struct weight weight;
};

struct table {
    struct entry **buckets;
    size_t bucket_count; /* 0 or a power of two */
    struct entry *first;
    struct entry *last;
    _Atomic uint32_t count;
};

/* The lock guards everything below it. */
static struct lock lock;
static struct table accounts, names, stacks, sites, modules;
static uint32_t names_of_kind[OWNER_COUNT];
static struct sample *spare_samples;
static _Atomic uint64_t live_bytes; /* written under the lock; relaxed, as a number on its own */
static size_t stack_bytes;
static char *slab;
static size_t slab_room;
static COLD_DATA char path_buffer[PATH_MAX];

void ebb_stacks_lock(void) {
    lock_acquire(&lock, RANK_PROFILE);
}

void ebb_stacks_unlock(void) {
    lock_release(&lock, RANK_PROFILE);
}

static void *map(size_t size) {
    void *const memory = ebb_metadata_map(size, 0);
    if (memory)
        ebb_gauge_add(GAUGE_METADATA, size);
    return memory;
}

/* Zeros that are never given back, or NULL. */
static void *carve(size_t size) {
    size = align_up(size, sizeof(void *));
    if (size > slab_room) {
        char *const fresh = size <= SLAB_BYTES ? map(SLAB_BYTES) : NULL;
        if (!fresh)
            return NULL;
        slab = fresh;
        slab_room = SLAB_BYTES;
    }
    slab_room -= size;
    return slab + slab_room;
}

static uint32_t hash_of(const uintptr_t *words, size_t count) {
    uint64_t state = count;
    for (size_t i = 0; i < count; i++)
        state = ((state << 23 | state >> 41) ^ words[i]) * 0x9e3779b97f4a7c15U;
    return (uint32_t)next_random(&state);
}

static struct entry *bucket_of(const struct table *table, uint32_t hash) {
    return table->buckets ? table->buckets[hash & (table->bucket_count - 1)] : NULL;
}

static void file_entry(struct table *table, struct entry *entry) {
    struct entry **const bucket = &table->buckets[entry->hash & (table->bucket_count - 1)];
    entry->in_bucket = *bucket;
    *bucket = entry;
}

/* If it fails, chains grow longer. */
static void grow(struct table *table) {
    const size_t old_bytes = table->bucket_count * sizeof(void *);
    const size_t bytes = max_size(2 * old_bytes, SLAB_BYTES);
    struct entry **const buckets = map(bytes);
    if (!buckets)
        return;
    if (table->buckets && ebb_metadata_unmap(table->buckets, old_bytes))
        gauge_subtract(GAUGE_METADATA, old_bytes);
    table->buckets = buckets;
    table->bucket_count = bytes / sizeof(void *);
    for (struct entry *entry = table->first; entry; entry = entry->newer)
        file_entry(table, entry);
}

/* Room for an entry of `size` bytes, which the caller fills and then publishes; or NULL. */
static void *prepare(struct table *table, size_t size) {
    if (!table->last || table->last->id >= table->bucket_count)
        grow(table);
    return table->buckets ? carve(size) : NULL;
}

static void publish(struct table *table, struct entry *entry, uint32_t hash) {
    entry->hash = hash;
    entry->id = table->last ? table->last->id + 1 : 1;
    file_entry(table, entry);
    *(table->last ? &table->last->newer : &table->first) = entry;
    table->last = entry;
    /* Release: a view that counts the entry sees it whole, with all that it refers to. */
    atomic_store_explicit(&table->count, entry->id, memory_order_release);
}

static struct view view_of(const struct table *table) {
    /* Acquire pairs with the release in publish. */
    const uint32_t count = atomic_load_explicit(&table->count, memory_order_acquire);
    return (struct view){.first = count > 0 ? table->first : NULL, .count = count};
}

struct views ebb_stacks_view(void) {
    struct views views;
    views.accounts = view_of(&accounts);
    views.names = view_of(&names);
    views.sites = view_of(&sites);
    views.modules = view_of(&modules);
    return views;
}

/* After dlclose, another library may be loaded at the same address. */
static bool same_image(const struct image *a, const struct image *b) {
    return a->start == b->start && a->end == b->end && a->build_id_bytes == b->build_id_bytes &&
           (a->build_id_bytes == 0 || memcmp(a->build_id, b->build_id, a->build_id_bytes) == 0) &&
           strcmp(a->name, b->name) == 0;
}

static const struct module *module_for(const struct image *image) {
    const uint32_t hash = hash_of(&image->start, 1);
    for (const struct entry *at = bucket_of(&modules, hash); at; at = at->in_bucket)
        if (same_image(&((const struct module *)at)->image, image))
            return (const struct module *)at;
    ebb_image_path(image, path_buffer);
    const size_t name_bytes = strlen(image->name) + 1;
    const size_t path_bytes = strlen(path_buffer) + 1;
    struct module *const module =
        prepare(&modules, sizeof *module + name_bytes + path_bytes + image->build_id_bytes);
    if (!module)
        return NULL;
    char *const copies = (char *)(module + 1);
    module->image = *image;
    module->image.name = memcpy(copies, image->name, name_bytes);
    module->path = memcpy(copies + name_bytes, path_buffer, path_bytes);
    if (image->build_id_bytes > 0)
        module->image.build_id =
            memcpy(copies + name_bytes + path_bytes, image->build_id, image->build_id_bytes);
    publish(&modules, &module->entry, hash);
    return module;
}

static const struct site *site_for(uintptr_t address, const struct module *module) {
    const uint32_t hash = hash_of(&address, 1);
    for (const struct entry *at = bucket_of(&sites, hash); at; at = at->in_bucket) {
        const struct site *const site = (const struct site *)at;
        if (site->address == address && site->module == module)
            return site;
    }
    struct site *const site = prepare(&sites, sizeof *site);
    if (site) {
        site->address = address;
        site->module = module;
        publish(&sites, &site->entry, hash);
    }
    return site;
}

static struct stack *find_stack(const struct trace *trace) {
    const uint32_t hash = hash_of(trace->frames, trace->depth);
    for (struct entry *at = bucket_of(&stacks, hash); at; at = at->in_bucket) {
        struct stack *const stack = (struct stack *)at;
        if (at->hash != hash || stack->depth != trace->depth)
            continue;
        uint32_t same = 0;
        while (same < trace->depth && stack->sites[same]->address == trace->frames[same])
            same++;
        if (same == trace->depth)
            return stack;
    }
    return NULL;
}

/* Drops the lock while it asks the loader. Not inlined, to spare the stack while unwinding. */
static NOINLINE struct stack *new_stack(const struct trace *trace) {
    const struct site *found[MAX_FRAMES];
    const struct module *module = NULL;
    for (uint32_t i = 0; i < trace->depth; i++) {
        const uintptr_t address = trace->frames[i];
        if (!module || address < module->image.start || address >= module->image.end) {
            struct image image;
            ebb_stacks_unlock();
            const bool has_image = ebb_image_find(address, &image);
            ebb_stacks_lock();
            module = has_image ? module_for(&image) : NULL;
        }
        found[i] = site_for(address, module);
        if (!found[i])
            return NULL;
    }
    struct stack *stack = find_stack(trace);
    if (stack)
        return stack;
    const size_t list_bytes = trace->depth * sizeof(void *);
    stack = prepare(&stacks, sizeof *stack + list_bytes);
    if (!stack)
        return NULL;
    stack_bytes += sizeof *stack + list_bytes;
    stack->depth = trace->depth;
    memcpy(stack->sites, found, list_bytes);
    publish(&stacks, &stack->entry, hash_of(trace->frames, trace->depth));
    return stack;
}

static struct stack *stack_for(struct trace *trace) {
    struct stack *stack = find_stack(trace);
    if (!stack && stack_bytes > MAX_STACK_BYTES) {
        trace->depth = 1;
        stack = find_stack(trace);
    }
    return stack ? stack : new_stack(trace);
}

/* This and the next give NULL if the entry is new and cannot be added. */
static const struct label *name_for(const char *text, enum owner kind, bool may_add) {
    uintptr_t words[OWNER_NAME_BYTES / sizeof(uintptr_t)] = {0};
    memcpy(words, text, strnlen(text, OWNER_NAME_BYTES - 1));
    const uint32_t hash = hash_of(words, COUNT_OF(words));
    for (const struct entry *at = bucket_of(&names, hash); at; at = at->in_bucket)
        if (memcmp(((const struct label *)at)->text, words, sizeof words) == 0)
            return (const struct label *)at;
    struct label *const name = may_add ? prepare(&names, sizeof *name) : NULL;
    if (name) {
        memcpy(name->text, words, sizeof words);
        names_of_kind[kind]++;
        publish(&names, &name->entry, hash);
    }
    return name;
}

static struct account *account_of(const struct account_key *key, bool may_add) {
    uintptr_t words[sizeof *key / sizeof(uintptr_t)];
    memcpy(words, key, sizeof words);
    const uint32_t hash = hash_of(words, COUNT_OF(words));
    for (struct entry *at = bucket_of(&accounts, hash); at; at = at->in_bucket)
        if (memcmp(&((struct account *)at)->key, key, sizeof *key) == 0)
            return (struct account *)at;
    struct account *const account = may_add ? prepare(&accounts, sizeof *account) : NULL;
    if (account) {
        account->key = *key;
        stack_bytes += sizeof *account;
        publish(&accounts, &account->entry, hash);
    }
    return account;
}

static struct account *account_for(const struct stack *stack, const struct origin *origin) {
    struct account_key key = {.stack = stack,
                              .size_bound = power_of_two_above(max_size(origin->size, 1))};
    for (enum owner kind = 0; kind < OWNER_COUNT; kind++) {
        if (!origin->names[kind] || origin->names[kind][0] == '\0')
            continue;
        key.names[kind] = name_for(origin->names[kind], kind, names_of_kind[kind] < MAX_NAMES);
        if (!key.names[kind])
            key.names[kind] = name_for(OTHER_NAME, kind, true);
    }
    struct account *const account =
        account_of(&key, view_of(&accounts).count < view_of(&stacks).count + MAX_EXTRA_ACCOUNTS);
    if (account)
        return account;
    for (enum owner kind = 0; kind < OWNER_COUNT; kind++)
        key.names[kind] = key.names[kind] ? name_for(OTHER_NAME, kind, true) : NULL;
    key.size_bound = 0;
    return account_of(&key, true);
}

/* Relaxed: each tally stands alone, and a profile may be a sample ahead in one of them. */
static void add_to(struct account *account, enum tally which, uint64_t amount) {
    atomic_fetch_add_explicit(&account->tallies[which], amount, memory_order_relaxed);
}

uint64_t ebb_stacks_live_bytes(void) {
    return atomic_load_explicit(&live_bytes, memory_order_relaxed);
}

static void add_live(struct account *account, uint64_t fractions, uint64_t bytes) {
    add_to(account, LIVE_FRACTIONS, fractions);
    add_to(account, LIVE_BYTES, bytes);
    atomic_store_explicit(&live_bytes, ebb_stacks_live_bytes() + bytes, memory_order_relaxed);
}

struct sample *ebb_stacks_add(struct trace *trace, const struct origin *origin,
                              struct weight weight) {
    ebb_stacks_lock();
    const struct stack *const stack = stack_for(trace);
    struct account *const account = stack ? account_for(stack, origin) : NULL;
    struct sample *sample = NULL;
    if (account && spare_samples) {
        sample = spare_samples;
        spare_samples = sample->next_spare;
    } else if (account) {
        sample = carve(sizeof *sample);
    }
    if (sample) {
        *sample = (struct sample){.account = account, .weight = weight};
        add_to(account, TOTAL_FRACTIONS, weight.fractions);
        add_to(account, TOTAL_BYTES, weight.bytes);
        add_live(account, weight.fractions, weight.bytes);
    }
    ebb_stacks_unlock();
    return sample;
}

void ebb_stacks_remove(struct sample *sample) {
    ebb_stacks_lock();
    add_live(sample->account, -sample->weight.fractions, -sample->weight.bytes);
    sample->next_spare = spare_samples;
    spare_samples = sample;
    ebb_stacks_unlock();
}
