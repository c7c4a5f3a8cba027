/* Memory cut into pieces of any size, with no headers. Mixed chunks and the side heap are made so.
 *
 * One bitmap has a bit where each piece starts, and the other where a free one does. Whoever cuts
 * or merges pieces holds a lock of the user's. Any thread may look at a piece that it holds, whose
 * bounds don't change, and mark it as free.
 */
#ifndef EBB_CENTRAL_PIECES_H
#define EBB_CENTRAL_PIECES_H

#include "central/classes.h"

/* The unit of pieces, and the bytes that a word of each bitmap stands for. */
#define GRAIN MIN_ALIGNMENT
#define WORD_BYTES (64 * GRAIN)

/* What spares a search most of the range: no free piece is longer than this, unless it starts in
 * one of these pages. */
struct leads {
    size_t longest;
    uint64_t pages;
};

struct pieces {
    char *start;
    size_t size;        /* a multiple of WORD_BYTES */
    struct leads leads; /* true only if each piece that is given is also merged */
    /* The words of the two bitmaps by turns. Release and acquire pass a piece on that is freed
     * without the lock. */
    _Atomic uint64_t words[];
};

#define PIECES_BYTES(size) (sizeof(struct pieces) + (size) / WORD_BYTES * 2 * sizeof(uint64_t))

/* Makes one free piece of a range. */
void ebb_pieces_open(struct pieces *pieces, struct extent range);

/* For pieces that no other thread knows yet: makes one that is in use, above all earlier ones. */
void ebb_pieces_note_used(struct pieces *pieces, const char *start, size_t size);

/* Takes from one to `count` pieces if it can, lowest first, and stores them downwards from end[-1].
 * Returns how many, and brings the leads up to date. */
size_t ebb_pieces_take(struct pieces *pieces, size_t size, size_t alignment, void **end,
                       size_t count, struct leads *leads);

/* Marks a piece as free, and returns false if it was already. */
bool ebb_pieces_give(struct pieces *pieces, const void *piece);

/* Merges a free piece with its free neighbours, and returns the size of the result. */
size_t ebb_pieces_merge(struct pieces *pieces, const void *piece);

struct piece {
    char *start;
    size_t size;
    bool is_free;
};

/* The piece in which an address of the range lies. */
struct piece ebb_pieces_at(const struct pieces *pieces, const void *address);

/* The first free piece from an address of the range, or its end, on; or one of size 0. */
struct piece ebb_pieces_next_free(const struct pieces *pieces, const char *from);

#endif
