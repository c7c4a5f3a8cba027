/* Carries out a request. The reply is built whole, so no lock is held while a client reads it. */
#ifndef EBB_CONTROL_ANSWER_H
#define EBB_CONTROL_ANSWER_H

#include "control/access.h"
#include "control/request.h"

/* A mapping that a child of fork does not inherit. All zeros for none. */
struct buffer {
    char *bytes;
    size_t capacity;
    size_t start, end; /* of what it holds */
};

/* Replaces the buffer by an empty one. False if there is no memory. */
bool ebb_buffer_renew(struct buffer *buffer, size_t capacity);

/* Moves its contents to an address that a caller may be told, since that says nothing of where the
 * process's code and data are. False, with nothing changed, if there is no such room. */
bool ebb_buffer_set_apart(struct buffer *buffer);

void ebb_buffer_release(struct buffer *buffer);

void ebb_answer_apply_with(bool (*apply)(const char *options));

/* Gives no buffer if there is no memory. */
struct buffer ebb_answer(struct order order);

/* Says what the caller lacks, and where the ticket is, if any. It is built in `room`, since a
 * stranger must cost next to nothing. */
#define REFUSAL_BYTES 512
struct buffer ebb_refusal(char room[REFUSAL_BYTES], enum access access,
                          const struct ticket *ticket);

#endif
