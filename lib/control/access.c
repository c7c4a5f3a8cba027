#include "control/access.h"

#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>

#include "base/bits.h"
#include "base/values.h"
#include "os/kernel.h"
#include "os/system.h"
#include "os/task.h"
#include "reclaim/reclaim.h"

/* A user namespace shows this id for all the users that it does not map. It is also nobody's. */
#define OVERFLOW_UID 65534

/* With more on either side, only root is known to have them all. */
#define MAX_GROUPS 1024

static bool is_ambiguous(uid_t id) {
    char map[64];
    if (id != OVERFLOW_UID)
        return false;
    ebb_read_short_file("/proc/self/uid_map", map, sizeof map);
    return !strstr(map, " 4294967295\n");
}

/* The host's root has no id in a user namespace that does not map it. */
static bool may_be_root(uid_t id) {
    return id == 0 || is_ambiguous(id);
}

/* Returns the size of the answer, or 0. */
static size_t ask_socket(int connection, int question, void *answer, socklen_t size) {
    return ebb_kernel_call(SYS_getsockopt, connection, SOL_SOCKET, question, (long)answer,
                           (long)&size, 0) == 0
               ? size
               : 0;
}

enum access ebb_access_of_peer(int connection, uid_t claim) {
    struct ucred peer = {0};
    uid_t ids[3] = {0};
    if (!ask_socket(connection, SO_PEERCRED, &peer, sizeof peer) ||
        ebb_kernel_call(SYS_getresuid, (long)&ids[0], (long)&ids[1], (long)&ids[2], 0, 0, 0) != 0)
        return ACCESS_NONE;
    /* As for ptrace, all three: a server that acts for a user for a while is not that user's. */
    for (size_t i = 0; i < COUNT_OF(ids); i++)
        if (ids[i] != peer.uid && (peer.uid != 0 || ids[i] != claim))
            return may_be_root(peer.uid) ? ACCESS_UNPROVEN : ACCESS_NONE;
    return is_ambiguous(peer.uid) || is_ambiguous(claim) ? ACCESS_UNPROVEN : ACCESS_OWNER;
}

/* An option that is not named here is for tracers, so a new one is safe by default. */
static bool is_for_owners(const struct reading *reading) {
    switch (reading->setting->index) {
    case OPTION_PROFILE:
        /* On and off also do away with a file that has been named. */
        return !reading->is_path && ebb_option_profile_path()[0] == '\0';
    case OPTION_PROFILE_RATE:
        return true;
    case OPTION_DECAY:
    case OPTION_BACKGROUND:
    case OPTION_HUGE_PAGES:
    case OPTION_SHARDS:
        return !ebb_task_main_has_capabilities();
    default:
        return false;
    }
}

static void raise_need(const struct reading *reading, void *needed) {
    if (!is_for_owners(reading))
        *(enum access *)needed = ACCESS_TRACER;
}

enum access ebb_access_needed(struct order order) {
    enum access needed = ACCESS_OWNER;
    if (order.options) {
        ebb_options_lock();
        ebb_options_preview(order.options, ebb_limits_memory_bytes, raise_need, &needed);
        ebb_options_unlock();
    }
    return needed;
}

bool ebb_peer_shares_groups(int connection) {
    struct ucred peer = {0};
    gid_t ours[MAX_GROUPS] = {0};
    gid_t theirs[MAX_GROUPS] = {0};
    if (!ask_socket(connection, SO_PEERCRED, &peer, sizeof peer))
        return false;
    const size_t count =
        ask_socket(connection, SO_PEERGROUPS, theirs, sizeof theirs) / sizeof(gid_t);
    long left = ebb_kernel_call(SYS_getgroups, MAX_GROUPS, (long)ours, 0, 0, 0, 0);
    for (; left > 0; left--) {
        bool found = ours[left - 1] == peer.gid;
        for (size_t i = 0; i < count; i++)
            found |= ours[left - 1] == theirs[i];
        if (!found)
            break;
    }
    return left == 0 || may_be_root(peer.uid);
}
