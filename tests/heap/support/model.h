/* A model of the live blocks, and of a few named heaps, in numbered slots, for one real thread.
 *
 * Besides the checks of blocks.h, a new block must not overlap a live one, and a call may fail only
 * under a limit or when the machine has refused something during it.
 */
#ifndef TESTS_HEAP_MODEL_H
#define TESTS_HEAP_MODEL_H

#include "blocks.h"

#define MODEL_SLOTS 2048
#define MODEL_HEAPS 4

/* Frees what the slot holds first. */
void model_allocate(size_t slot, enum call call, size_t size, size_t alignment);

/* The same by the calls that name a heap. An empty place among the heaps is the default one. */
void model_allocate_in(size_t slot, size_t place, enum call call, size_t size, size_t alignment);

/* Closes the heap that the place holds first. */
void model_create_heap(size_t place, const char *options);
void model_enter_heap(size_t place);

/* These do nothing with an empty place. */
void model_configure_heap(size_t place, const char *options);
void model_close_heap(size_t place);
void model_reset_heap(size_t place, bool destroys);

/* These do nothing with an empty slot. */
void model_resize(size_t slot, size_t size);
void model_defrag(size_t slot);
void model_free(size_t slot);

/* 0 for an empty slot. */
size_t model_size(size_t slot);

/* Compares the whole heap with the model. */
void model_audit(void);

/* Audits, frees every block and closes every heap. */
void model_clear(void);

#endif
