#include "control/access.h"

#include <linux/capability.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>

#include "os/kernel.h"
#include "os/system.h"
#include "os/task.h"

/* A user namespace shows this id for all the users that it does not map. It is also nobody's. */
#define OVERFLOW_UID 65534

static bool maps_every_user(void) {
    char map[64];
    ebb_read_short_file("/proc/self/uid_map", map, sizeof map);
    return strstr(map, " 4294967295\n") != NULL;
}

/* The main thread's, since this one has given up those that it cannot use. */
static bool has_capabilities(void) {
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3,
                                              .pid = (int)ebb_task_process_id()};
    struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3] = {0};
    return ebb_kernel_call(SYS_capget, (long)&header, (long)sets, 0, 0, 0, 0) != 0 ||
           (sets[0].permitted | sets[1].permitted) != 0;
}

enum access ebb_access_of_peer(int connection) {
    struct ucred peer = {0};
    socklen_t size = sizeof peer;
    uid_t real = 0;
    uid_t effective = 0;
    uid_t saved = 0;
    if (ebb_kernel_call(SYS_getsockopt, connection, SOL_SOCKET, SO_PEERCRED, (long)&peer,
                        (long)&size, 0) != 0)
        return ACCESS_NONE;
    if (peer.uid == 0)
        return ACCESS_ALL;
    /* As for ptrace, all three: a server that acts for a user for a while is not that user's. */
    ebb_kernel_call(SYS_getresuid, (long)&real, (long)&effective, (long)&saved, 0, 0, 0);
    if (peer.uid != real || peer.uid != effective || peer.uid != saved ||
        (peer.uid == OVERFLOW_UID && !maps_every_user()))
        return ACCESS_NONE;
    return has_capabilities() ? ACCESS_WITHOUT_SETTINGS : ACCESS_ALL;
}
