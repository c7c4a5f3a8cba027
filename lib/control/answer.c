#include "control/answer.h"

#include <sys/mman.h>
#include <sys/syscall.h>

#include "base/complaints.h"
#include "control/plan.h"
#include "os/kernel.h"
#include "os/mapping.h"
#include "os/system.h"
#include "reclaim/reclaim.h"
#include "report/profile.h"
#include "report/render.h"
#include "report/stacks.h"

/* Whole pages of any size, and room for any reply but a profile. */
#define BUFFER_STEP (64 * KIB)

/* The kernel keeps 15 bytes of a name, and /proc adds a newline. */
#define NAME_BYTES 17

/* Set before the first control thread is started. */
static bool (*apply_options)(const char *options);

void ebb_answer_apply_with(bool (*apply)(const char *options)) {
    apply_options = apply;
}

void ebb_buffer_release(struct buffer *buffer) {
    if (buffer->bytes)
        ebb_os_unmap(buffer->bytes, buffer->capacity);
    *buffer = (struct buffer){0};
}

bool ebb_buffer_renew(struct buffer *buffer, size_t capacity) {
    ebb_buffer_release(buffer);
    capacity = align_up(capacity, BUFFER_STEP);
    char *const bytes = ebb_os_map(capacity, 0);
    if (!bytes)
        return false;
    ebb_kernel_call(SYS_madvise, (long)bytes, (long)capacity, MADV_DONTFORK, 0, 0, 0);
    *buffer = (struct buffer){.bytes = bytes, .capacity = capacity};
    return true;
}

static const char *refuse(struct text *text, const char *status, const char *reason) {
    ebb_text_format(text, "%s\n", reason);
    return status;
}

static const char *set(struct text *text, const char *options) {
    ebb_complaints_divert(text);
    bool good = apply_options(options);
    good = ebb_plan_update() && good;
    ebb_complaints_divert(NULL);
    return good ? STATUS_OK : STATUS_FAILED;
}

static const char *profile(struct text *text) {
    if (ebb_profiler_rate() == 0 && ebb_stacks_view().stacks.count == 0)
        return refuse(text, STATUS_FAILED,
                      "the profiler is off; start it with: ebb-ctl set PID profile=on");
    ebb_profiler_encode(text);
    return STATUS_OK;
}

_Static_assert(MAX_REQUEST_BYTES == 8192, "a message states this bound");

/* Returns the status. */
static const char *carry_out(struct text *text, struct order order, enum access access) {
    if (access == ACCESS_NONE)
        return refuse(text, STATUS_DENIED, "only the process's own user and root may ask");
    switch (order.command) {
    case COMMAND_STATS:
        ebb_render_stats(text, order.format);
        return STATUS_OK;
    case COMMAND_TRIM:
        /* Not ebb_trim, whose report of misuse needs the program's standard error. */
        ebb_reclaim_read_clock();
        ebb_text_format(text, "%zu\n", ebb_reclaim_trim(false));
        return STATUS_OK;
    case COMMAND_PROFILE:
        return profile(text);
    case COMMAND_SET:
        return access == ACCESS_ALL
                   ? set(text, order.options)
                   : refuse(text, STATUS_DENIED,
                            "the process holds capabilities, so only root may change its settings");
    case COMMAND_TOO_LONG:
        return refuse(text, STATUS_FAILED, "a request may have 8192 bytes at most");
    default:
        return refuse(text, STATUS_FAILED, "the requests are stats, trim, set and profile");
    }
}

/* Directly before the body. */
static void put_header(struct buffer *reply, const char *status, size_t length, bool named) {
    char name[NAME_BYTES] = "";
    char header[MAX_HEADER_BYTES];
    if (named)
        ebb_read_short_file("/proc/self/comm", name, sizeof name);
    struct text text = text_to_buffer(header, sizeof header);
    ebb_text_format(&text, "%s %zu %.*s%c", status, length, name[0] ? (int)strlen(name) - 1 : 0,
                    name, '\0');
    reply->start = MAX_HEADER_BYTES - text.used;
    reply->end = MAX_HEADER_BYTES + length;
    memcpy(reply->bytes + reply->start, header, text.used);
}

struct buffer ebb_answer(struct order order, enum access access) {
    struct buffer reply = {0};
    for (size_t capacity = BUFFER_STEP; ebb_buffer_renew(&reply, capacity);) {
        struct text text =
            text_to_buffer(reply.bytes + MAX_HEADER_BYTES, reply.capacity - MAX_HEADER_BYTES);
        const char *const status = carry_out(&text, order, access);
        /* Settings are applied once, even if that cuts a flood of complaints short. */
        if (text.length == text.used || order.command == COMMAND_SET) {
            put_header(&reply, status, text.used, access != ACCESS_NONE);
            break;
        }
        /* A profile may grow between two tries. */
        capacity = 2 * text.length;
    }
    return reply;
}
