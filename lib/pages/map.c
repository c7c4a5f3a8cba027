#include "pages/map.h"

#include "os/kernel.h"
#include "os/mapping.h"
#include "pages/usage.h"

#define LEAF_BYTES GIB
#define BUCKETS 128

/* The window ends this far above its own table, where the kernel may have left room. */
#define WINDOW_BYTES_ABOVE (64 * MIB)

/* Its table is committed for so many addresses at a time: whole pages of any size. */
#define WINDOW_STEP (256 * MIB)

struct leaf {
    struct leaf *next; /* these two are constant once it is in its bucket */
    uintptr_t number;
    struct unit units[LEAF_BYTES / UNIT_BYTES];
};

struct window ebb_map_window;

/* Release and acquire publish a leaf's first two fields, and show a sanitizer that it is mapped. */
static _Atomic(struct leaf *) buckets[BUCKETS], spare_leaf;

static size_t table_bytes(size_t size) {
    return size / UNIT_BYTES * sizeof(struct unit);
}

void ebb_map_open_window(void) {
    char *const table = ebb_os_reserve(table_bytes(WINDOW_BYTES), 0);
    if (!table)
        return;
    ebb_os_advise_huge(table, table_bytes(WINDOW_BYTES), false);
    ebb_gauge_add(GAUGE_MAPPED, table_bytes(WINDOW_BYTES));
    ebb_map_window.end = (void *)(table + table_bytes(WINDOW_BYTES));
    /* Address 0 stays outside. */
    ebb_map_place_window(align_up(
        max_size((uintptr_t)table + WINDOW_BYTES_ABOVE, WINDOW_BYTES + HUGE_BYTES), HUGE_BYTES));
}

void ebb_map_place_window(uintptr_t end) {
    ebb_map_window.origin = (uintptr_t)ebb_map_window.end - table_bytes(end);
    atomic_store_explicit(&ebb_map_window.last, end - 1, memory_order_relaxed);
}

static struct leaf *find_leaf(struct leaf *leaf, uintptr_t number) {
    while (leaf && leaf->number != number)
        leaf = leaf->next;
    return leaf;
}

struct unit *ebb_map_leaf_unit(const void *address) {
    const uintptr_t number = (uintptr_t)address / LEAF_BYTES;
    struct leaf *const leaf =
        find_leaf(atomic_load_explicit(&buckets[number % BUCKETS], memory_order_acquire), number);
    return leaf ? &leaf->units[(uintptr_t)address % LEAF_BYTES / UNIT_BYTES] : NULL;
}

struct leaf *ebb_map_borrow_leaf(void) {
    struct leaf *const leaf = atomic_exchange_explicit(&spare_leaf, NULL, memory_order_acquire);
    return leaf ? leaf : ebb_metadata_map(sizeof *leaf, 0);
}

static bool swap_in(_Atomic(struct leaf *) *place, struct leaf **expected, struct leaf *leaf) {
    return atomic_compare_exchange_strong_explicit(place, expected, leaf, memory_order_acq_rel,
                                                   memory_order_acquire);
}

void ebb_map_cover_with(const char *address, struct leaf *leaf) {
    const uintptr_t number = (uintptr_t)address / LEAF_BYTES;
    struct leaf *first = atomic_load_explicit(&buckets[number % BUCKETS], memory_order_acquire);
    while (address && !find_leaf(first, number)) {
        leaf->next = first;
        leaf->number = number;
        if (swap_in(&buckets[number % BUCKETS], &first, leaf))
            return;
    }
    if (!swap_in(&spare_leaf, &(struct leaf *){NULL}, leaf))
        ebb_metadata_unmap(leaf, sizeof *leaf);
}

/* How far below the window's end an address lies. */
static size_t depth_of(const char *address) {
    return atomic_load_explicit(&ebb_map_window.last, memory_order_relaxed) - (uintptr_t)address;
}

static bool widen_window(const char *address) {
    const size_t wanted = align_up(depth_of(address) + 1, WINDOW_STEP);
    size_t extent = load_count(&ebb_map_window.extent);
    if (extent < wanted && !ebb_os_commit((char *)ebb_map_window.end - table_bytes(wanted),
                                          table_bytes(wanted - extent)))
        return false;
    /* Relaxed: the kernel has made the table usable for all threads. */
    while (extent < wanted &&
           !atomic_compare_exchange_weak_explicit(&ebb_map_window.extent, &extent, wanted,
                                                  memory_order_relaxed, memory_order_relaxed))
        continue;
    return true;
}

bool ebb_map_cover(const char *start, size_t size) {
    for (const char *at = start; at < start + size; at += HUGE_BYTES) {
        if (ebb_map_window.end && depth_of(at) < WINDOW_BYTES) {
            if (!widen_window(at))
                return false;
        } else if (!ebb_map_leaf_unit(at)) {
            struct leaf *const leaf = ebb_map_borrow_leaf();
            if (!leaf)
                return false;
            ebb_map_cover_with(at, leaf);
        }
    }
    return true;
}

/* The entries of a range, as far as they are in one table. Moves the range beyond those. */
static struct extent next_entries(const char **start, const char *end) {
    struct extent entries = {(char *)map_unit(*start), 0};
    while (*start < end && (char *)map_unit(*start) == entries.start + entries.size) {
        const size_t step =
            min_size(HUGE_BYTES - (uintptr_t)*start % HUGE_BYTES, (size_t)(end - *start));
        entries.size += table_bytes(step);
        *start += step;
    }
    return entries;
}

void ebb_map_forget(const char *start, size_t size) {
    const size_t page = ebb_kernel_page_size();
    for (const char *const end = start + size; start < end;) {
        const struct extent entries = next_entries(&start, end);
        char *const first = align_pointer_up(entries.start, page);
        const size_t bytes =
            align_down(excess(entries.size, (size_t)(first - entries.start)), page);
        if (bytes > 0)
            ebb_os_purge(first, bytes);
    }
}

void ebb_map_populate(const char *start, size_t size) {
    const size_t page = ebb_kernel_page_size();
    for (const char *const end = start + size; start < end;) {
        const struct extent entries = next_entries(&start, end);
        const size_t skew = (uintptr_t)entries.start % page;
        ebb_os_populate(entries.start - skew, align_up(entries.size + skew, page));
    }
}
