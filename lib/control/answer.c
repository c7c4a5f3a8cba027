#include "control/answer.h"

#include <inttypes.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#include "base/fault.h"
#include "base/values.h"
#include "control/plan.h"
#include "os/kernel.h"
#include "os/mapping.h"
#include "os/system.h"
#include "reclaim/reclaim.h"
#include "report/profile.h"
#include "report/render.h"
#include "report/stacks.h"
#include "report/stats.h"

/* Whole pages of any size, and room for any reply but a profile. */
#define BUFFER_STEP (64 * KIB)

/* Low addresses, which every kernel has and sanitizers leave some of. A JVM may fill 32 GiB. */
#define FIRST_APART (256 * MIB)
#define LAST_APART (128 * GIB)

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

static bool adopt(struct buffer *buffer, char *bytes, size_t capacity) {
    ebb_buffer_release(buffer);
    if (!bytes)
        return false;
    ebb_kernel_call(SYS_madvise, (long)bytes, (long)capacity, MADV_DONTFORK, 0, 0, 0);
    *buffer = (struct buffer){.bytes = bytes, .capacity = capacity};
    return true;
}

bool ebb_buffer_renew(struct buffer *buffer, size_t capacity) {
    ebb_buffer_release(buffer);
    capacity = align_up(capacity, BUFFER_STEP);
    return adopt(buffer, ebb_os_map(capacity, 0), capacity);
}

/* Left to itself, the kernel maps right beside the libraries. */
bool ebb_buffer_set_apart(struct buffer *buffer) {
    const struct buffer old = *buffer;
    for (uintptr_t floor = FIRST_APART; floor <= LAST_APART; floor *= 2) {
        const long wanted = (long)(floor + align_down(ebb_os_random() % floor, BUFFER_STEP));
        const long got =
            ebb_kernel_call(SYS_mmap, wanted, (long)old.capacity, PROT_READ | PROT_WRITE,
                            MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        if (got == wanted) {
            adopt(buffer, memcpy((char *)got, old.bytes, old.end), old.capacity);
            buffer->end = old.end;
            return true;
        }
        if (got > 0)
            ebb_os_unmap((void *)got, old.capacity);
    }
    return false;
}

static const char *refuse(struct text *text, const char *status, const char *reason) {
    ebb_text_format(text, "%s\n", reason);
    return status;
}

struct slips {
    struct text *text;
    uint64_t in_use;
};

static void point_out_slip(const struct reading *reading, void *context) {
    const struct slips *const slips = context;
    const struct setting *const setting = reading->setting;
    if (setting->index == OPTION_LIMIT && reading->value < slips->in_use)
        ebb_text_format(slips->text,
                        "that limit is below the %" PRIu64
                        " MiB in use, so allocations would fail\n",
                        (slips->in_use + MIB - 1) / MIB);
}

static bool has_slips(struct text *text, const char *options) {
    const struct ebb_stats heap = ebb_stats_gather();
    struct slips slips = {text, heap.live_bytes + heap.pinned_bytes + heap.metadata_bytes};
    ebb_options_lock();
    ebb_options_preview(options, ebb_limits_memory_bytes, point_out_slip, &slips);
    ebb_options_unlock();
    return text->length > 0;
}

static const char *set(struct text *text, const char *options) {
    ebb_complaints_divert(text);
    bool good = apply_options(options);
    good = ebb_plan_update() && good;
    ebb_complaints_divert(NULL);
    return good ? STATUS_OK : STATUS_FAILED;
}

static const char *profile(struct text *text) {
    if (ebb_profiler_rate() == 0 && ebb_stacks_view().accounts.count == 0)
        return refuse(text, STATUS_FAILED,
                      "the profiler is off; start it with: ebb-ctl set PID profile=on");
    ebb_profiler_encode(text);
    return STATUS_OK;
}

_Static_assert(MAX_REQUEST_BYTES == 8192, "a message states this bound");

/* Returns the status. */
static const char *carry_out(struct text *text, struct order order) {
    switch (order.command) {
    case COMMAND_STATS:
        ebb_render_stats(text, order.format);
        return STATUS_OK;
    case COMMAND_TRIM:
        /* Not ebb_trim, whose report of misuse needs the program's standard error. */
        ebb_clock_advance();
        ebb_text_format(text, "%zu\n", ebb_reclaim_trim(false));
        return STATUS_OK;
    case COMMAND_PROFILE:
        return profile(text);
    case COMMAND_SET:
        if (has_slips(text, order.options))
            return refuse(text, STATUS_FAILED, "nothing was changed; --force does it all the same");
        return set(text, order.options);
    case COMMAND_FORCE:
        return set(text, order.options);
    case COMMAND_OTHER_RELEASE:
        return refuse(text, STATUS_FAILED,
                      "only the ebb-ctl of release " EBB_VERSION_TEXT " is understood");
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
    ebb_text_format(&text, RELEASE_MARK "%s %zu %.*s%c", status, length,
                    name[0] ? (int)strlen(name) - 1 : 0, name, '\0');
    reply->start = MAX_HEADER_BYTES - text.used;
    reply->end = MAX_HEADER_BYTES + length;
    memcpy(reply->bytes + reply->start, header, text.used);
}

static struct text body_of(const struct buffer *reply) {
    return text_to_buffer(reply->bytes + MAX_HEADER_BYTES, reply->capacity - MAX_HEADER_BYTES);
}

struct buffer ebb_answer(struct order order) {
    struct buffer reply = {0};
    for (size_t capacity = BUFFER_STEP; ebb_buffer_renew(&reply, capacity);) {
        struct text text = body_of(&reply);
        const char *const status = carry_out(&text, order);
        /* Settings are applied once, even if that cuts a flood of complaints short. */
        if (text.length == text.used || order.options) {
            put_header(&reply, status, text.used, true);
            break;
        }
        /* A profile may grow between two tries. */
        capacity = 2 * text.length;
    }
    return reply;
}

struct buffer ebb_refusal(char room[REFUSAL_BYTES], enum access access,
                          const struct ticket *ticket) {
    struct buffer reply = {.bytes = memset(room, 0, REFUSAL_BYTES), .capacity = REFUSAL_BYTES};
    struct text text = body_of(&reply);
    ebb_text_format(&text, "%s\n",
                    access < ACCESS_OWNER
                        ? "only the process's own user may ask, and root with its capabilities"
                        : "those settings are for a caller that could trace the process: root with "
                          "CAP_SYS_PTRACE, or one with its ids, groups and capabilities if it is "
                          "dumpable; and from a pid namespace that shows it");
    if (ticket)
        ebb_text_format(&text, "%c%" PRIxPTR, '\0', (uintptr_t)ticket);
    put_header(&reply, STATUS_DENIED, text.used, false);
    return reply;
}
