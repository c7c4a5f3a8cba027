/* Blocks with known stacks, and the reports about them. */
#ifndef GUARDS_VICTIM_H
#define GUARDS_VICTIM_H

#include "blocks.h"

/* Each is a frame of its own. */
char *victim_open(size_t size);
void victim_close(char *block);
void victim_write(char *address);
char victim_read(const char *address);

/* For a size that is no multiple of 16: only a guarded block has no byte to spare. */
bool is_guarded(void *block, size_t size);

/* Under guard=1, a block that starts its pages, or else ends them. */
char *victim_at_edge(size_t size, bool at_start);

/* Runs `body` in a child, which must end by this signal, or with status 0 if that is 0. Returns its
 * standard error. */
const char *last_words_of(void (*body)(void), int signal_number);

/* The text must hold these words. Returns what follows them. */
__attribute__((format(printf, 2, 3))) const char *require_words(const char *text,
                                                                const char *format, ...);

/* The stack under a heading must begin with this function. */
void require_stack(const char *report, const char *heading, const char *function);

#endif
