#include "load.h"

#include <errno.h>
#include <limits.h>
#include <stdlib.h>

#include "base/bits.h"
#include "figures.h"
#include "output.h"
#include "sources.h"

/* More than the reader takes, so that it is the one to refuse an endless file. */
#define MAX_FILE_BYTES (MAX_PROFILE_BYTES + 1)

static bool load_file(struct stacks *stacks, const char *path, double sign) {
    FILE *const stream = strcmp(path, "-") == 0 ? stdin : fopen(path, "re");
    char *bytes = NULL;
    size_t count = 0;
    for (size_t room = MIB; stream && !feof(stream) && !ferror(stream) && count < MAX_FILE_BYTES;
         room = min_size(2 * room, MAX_FILE_BYTES)) {
        bytes = needed(realloc(bytes, room));
        count += fread(bytes + count, 1, room - count, stream);
    }
    bool good = stream && !ferror(stream);
    if (!good)
        warn_user("cannot read '%s': %s", path, strerror(errno));
    char origin[PATH_MAX];
    snprintf(origin, sizeof origin, "'%s'", path);
    good = good && stacks_add(stacks, origin, bytes, count, sign);
    if (stream && stream != stdin)
        fclose(stream);
    free(bytes);
    return good;
}

bool load_process(struct stacks *stacks, const struct invocation *invocation) {
    struct reply reply = ask_process(invocation, "profile");
    if (!strchr(invocation->id, '-'))
        sources_prefer_root_of(pid_in_id(invocation->id));
    const bool good = reply.outcome == ANSWERED &&
                      stacks_add(stacks, "the process's answer", reply.body, reply.length, 1);
    free(reply.body);
    return good;
}

bool load(struct stacks *stacks, const struct invocation *invocation, double *live_bytes) {
    *stacks = (struct stacks){.outlook = invocation->outlook};
    if (invocation->base && !load_file(stacks, invocation->base, -1))
        return false;
    if (pid_in_id(invocation->id) == 0)
        return load_file(stacks, invocation->id, 1);
    struct snapshot figures;
    if (!load_process(stacks, invocation) || !ask_for_figures(invocation, &figures))
        return false;
    if (figures.process.sampling_rate_bytes == 0)
        warn_user("the profiler is off now, so this has only blocks from when it was on");
    *live_bytes = figure(figures.heap.totals.live_bytes);
    return true;
}
