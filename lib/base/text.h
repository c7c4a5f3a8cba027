/* Text output that does not allocate, use stdio, change errno or act as a cancellation point. */
#ifndef EBB_BASE_TEXT_H
#define EBB_BASE_TEXT_H

#include <stdarg.h>

#include "base/build.h"

/* Text gathers in the caller's buffer. With a file descriptor, a full buffer is written out;
 * without one, what does not fit is counted and dropped. */
struct text {
    char *buffer;
    size_t capacity;
    size_t used;   /* bytes in the buffer */
    size_t length; /* bytes put so far */
    int fd;        /* or -1 */
    int error;     /* errno of the first write that failed */
};

static inline struct text text_to_buffer(char *buffer, size_t capacity) {
    return (struct text){.buffer = buffer, .capacity = capacity, .fd = -1};
}

static inline struct text text_to_file(int fd, char *buffer, size_t capacity) {
    return (struct text){.buffer = buffer, .capacity = capacity, .fd = fd};
}

void ebb_text_put(struct text *text, const void *bytes, size_t count);

/* A small printf: %s, %.*s, %c, %p, %%, and %d, %u and %x with an optional l or z. A width, as a
 * number or *, may come first, after an optional - or 0. */
__attribute__((format(printf, 2, 3))) void ebb_text_format(struct text *text, const char *format,
                                                           ...);
__attribute__((format(printf, 2, 0))) void ebb_text_vformat(struct text *text, const char *format,
                                                            va_list arguments);

/* Spells bytes outside printable ASCII as \xNN, since they could break a line or pass for a space.
 * Once `most` bytes have been put, three dots stand for the rest. */
void ebb_text_put_visibly(struct text *text, const char *bytes, size_t count, size_t most);

/* As 109.4 KiB, with the number in `width` columns or more. */
void ebb_text_put_size(struct text *text, uint64_t bytes, int width);

/* Writes out the rest, or ends a buffer with a NUL. Returns false if any write failed. */
bool ebb_text_finish(struct text *text);

#endif
