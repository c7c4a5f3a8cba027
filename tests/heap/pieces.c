/* Pieces of any size, against an array that has the size of each where it starts. */
#include "central/pieces.h"

#include <stdlib.h>

#include "support/checks.h"

#define BYTES (16 * KIB)
#define GRAINS (BYTES / GRAIN)

static _Alignas(4 * KIB) char memory[BYTES];
static struct pieces *pieces;
static size_t sizes[GRAINS]; /* of the pieces in use */

static void begin(void) {
    pieces = malloc(PIECES_BYTES(BYTES));
    ebb_pieces_open(pieces, (struct extent){memory, BYTES});
}

/* Where the free space from an offset on ends. */
static size_t end_of_hole(size_t offset) {
    while (offset < BYTES && sizes[offset / GRAIN] == 0)
        offset += GRAIN;
    return offset;
}

static char *find_naively(size_t size, size_t alignment, size_t *longest) {
    *longest = 0;
    for (size_t offset = 0; offset < BYTES;) {
        const size_t end = end_of_hole(offset);
        if (align_up(offset, alignment) + size <= end)
            return memory + align_up(offset, alignment);
        *longest = max_size(*longest, end - offset);
        offset = end < BYTES ? end + sizes[end / GRAIN] : end;
    }
    return NULL;
}

static void take_some(bool merges) {
    void *taken[8];
    const size_t wanted = 1 + random_below(COUNT_OF(taken));
    const size_t alignment = GRAIN << random_below(3) * random_below(3);
    const size_t size = align_up(1 + random_magnitude(2 * KIB), alignment);
    size_t expected = 0;
    struct leads *const leads = merges ? &pieces->leads : &(struct leads){.pages = UINT64_MAX};
    const size_t count = ebb_pieces_take(pieces, size, alignment, taken + wanted, wanted, leads);
    for (size_t i = 1; i <= count; i++) {
        const char *const piece = taken[wanted - i];
        REQUIRE(piece == find_naively(size, alignment, &expected));
        sizes[(size_t)(piece - memory) / GRAIN] = size;
    }
    REQUIRE(count == wanted ||
            (!find_naively(size, alignment, &expected) &&
             (merges ? leads->longest >= expected : leads->longest == expected)));
}

/* Without `merges`, as in the side heap, free neighbours are left for a taker to join. */
static void give_some(bool merges) {
    for (size_t offset = 0, hole = 0; (offset = end_of_hole(hole)) < BYTES;) {
        const size_t end = offset + sizes[offset / GRAIN];
        if (random_below(8) > 0) {
            hole = end;
            continue;
        }
        sizes[offset / GRAIN] = 0;
        REQUIRE(ebb_pieces_give(pieces, memory + offset) &&
                !ebb_pieces_give(pieces, memory + offset));
        REQUIRE(!merges || ebb_pieces_merge(pieces, memory + offset) == end_of_hole(offset) - hole);
    }
}

static void compare(void) {
    size_t free = BYTES;
    for (size_t offset = 0; offset < BYTES; offset += GRAIN) {
        const size_t size = sizes[offset / GRAIN];
        if (size == 0)
            continue;
        const struct piece piece = ebb_pieces_at(pieces, memory + offset + random_below(size));
        REQUIRE(piece.start == memory + offset && piece.size == size && !piece.is_free);
        free -= size;
    }
    for (struct piece piece = {.start = memory};
         (piece = ebb_pieces_next_free(pieces, piece.start + piece.size)).size > 0;)
        free -= piece.size;
    REQUIRE_EQUAL(free, 0);
}

TEST_VARIANTS(the_lowest_hole_that_fits_is_cut_and_free_neighbours_merge, 2) {
    begin();
    for (size_t offset = 0; offset < BYTES; offset += 64 * GRAIN / 4) {
        sizes[offset / GRAIN] = random_below(17) * GRAIN;
        if (sizes[offset / GRAIN])
            ebb_pieces_note_used(pieces, memory + offset, sizes[offset / GRAIN]);
    }
    for (size_t step = 0; step < effort(2000); step++) {
        compare();
        if (random_below(3))
            take_some(variant);
        else
            give_some(variant);
    }
}
