/* jemalloc's mallctl: its names, their numeric form, and the passing of values.
 *
 * The numeric form, a MIB, has one element for each part of the name. Programs put the number of an
 * arena or a bin in its place themselves. All other elements hold the control's own number. */
#include <errno.h>
#include <string.h>

#include "compat/arenas.h"
#include "compat/compat.h"
#include "compat/controls.h"

#define MAX_PARTS 6

COMPAT_API int mallctl(const char *name, void *old, size_t *old_size, void *given,
                       size_t given_size);
COMPAT_API int mallctlnametomib(const char *name, size_t *mib, size_t *parts);
COMPAT_API int mallctlbymib(const size_t *mib, size_t parts, void *old, size_t *old_size,
                            void *given, size_t given_size);

/* It holds no pointers, which the loader would have to fill in for every process. */
#define ROW(id, name, type, access) {name, sizeof(type), access},
static const struct row {
    char name[32];
    uint8_t size;
    uint8_t access;
} rows[CONTROLS] = {EACH_CONTROL(ROW)};

static const char *end_of_part(const char *name) {
    while (*name && *name != '.')
        name++;
    return name;
}

static bool read_number(const char *from, const char *end, size_t *number) {
    *number = 0;
    for (const char *at = from; at < end; at++) {
        if (*at < '0' || *at > '9' || *number > UINT32_MAX)
            return false;
        *number = *number * 10 + (size_t)(*at - '0');
    }
    return from < end;
}

/* Returns how many parts the name has, if they are the first or all of the control's; else 0. */
static size_t match(enum control control, const char *name, size_t mib[MAX_PARTS]) {
    const char *pattern = rows[control].name;
    for (size_t part = 0; part < MAX_PARTS; part++) {
        const char *const end = end_of_part(name);
        const char *const pattern_end = end_of_part(pattern);
        mib[part] = control;
        if (*pattern == '@' || *pattern == '#'
                ? !read_number(name, end, &mib[part])
                : end - name != pattern_end - pattern ||
                      memcmp(name, pattern, (size_t)(end - name)) != 0)
            return 0;
        if (!*end || !*pattern_end)
            return *end ? 0 : part + 1;
        name = end + 1;
        pattern = pattern_end + 1;
    }
    return 0;
}

static size_t look_up(const char *name, size_t mib[MAX_PARTS]) {
    size_t parts = 0;
    for (enum control control = 0; name && control < CONTROLS && parts == 0; control++)
        parts = match(control, name, mib);
    return parts;
}

enum reach { REACH_NOTHING, REACH_BRANCH, REACH_CONTROL };

static enum reach decode(const size_t *mib, size_t parts, struct control_call *call) {
    if (!mib || parts == 0 || mib[0] >= CONTROLS)
        return REACH_NOTHING;
    *call = (struct control_call){.control = (enum control)mib[0], .arena = ALL_ARENAS};
    const char *pattern = rows[call->control].name;
    bool goes_on = true;
    for (size_t part = 0; part < parts; part++) {
        if (!goes_on)
            return REACH_NOTHING;
        if (*pattern == '@')
            call->arena = mib[part];
        else if (*pattern == '#')
            call->bin = mib[part];
        else if (mib[part] != mib[0])
            return REACH_NOTHING;
        pattern = end_of_part(pattern);
        goes_on = *pattern++ == '.';
    }
    return !ebb_mallctl_has_subject(call) ? REACH_NOTHING : goes_on ? REACH_BRANCH : REACH_CONTROL;
}

static int call_by_mib(const size_t *mib, size_t parts, void *old, size_t *old_size,
                       const void *given, size_t given_size) {
    struct control_call call;
    if (decode(mib, parts, &call) != REACH_CONTROL)
        return ENOENT;
    const struct row *const row = &rows[call.control];
    if (((old || old_size) && !(row->access & ACCESS_READ)) ||
        ((given || given_size) && !(row->access & ACCESS_WRITE)))
        return EPERM;
    if (given && given_size != (row->access & TAKES_POINTER ? sizeof(void *) : row->size))
        return EINVAL;
    union control_value value = {.large = 0};
    if (given)
        call.given = memcpy(&value, given, given_size);
    const int error = ebb_mallctl_perform(&call);
    if (error || !old || !old_size)
        return error;
    /* Room of the wrong size gets what fits, and an error. */
    const bool fits = *old_size == row->size;
    *old_size = min_size(*old_size, row->size);
    memcpy(old, &call.answer, *old_size);
    return fits ? 0 : EINVAL;
}

int mallctl(const char *name, void *old, size_t *old_size, void *given, size_t given_size) {
    size_t mib[MAX_PARTS];
    return call_by_mib(mib, look_up(name, mib), old, old_size, given, given_size);
}

int mallctlnametomib(const char *name, size_t *mib, size_t *parts) {
    size_t found[MAX_PARTS];
    const size_t count = look_up(name, found);
    if (decode(found, count, &(struct control_call){0}) == REACH_NOTHING)
        return ENOENT;
    if (!mib || !parts)
        return EINVAL;
    *parts = min_size(*parts, count);
    memcpy(mib, found, *parts * sizeof *mib);
    return 0;
}

int mallctlbymib(const size_t *mib, size_t parts, void *old, size_t *old_size, void *given,
                 size_t given_size) {
    return call_by_mib(mib, parts, old, old_size, given, given_size);
}
