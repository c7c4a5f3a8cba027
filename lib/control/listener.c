#include "control/listener.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "base/bits.h"
#include "base/options.h"
#include "control/protocol.h"
#include "os/kernel.h"
#include "os/system.h"
#include "os/task.h"

#define BACKLOG 64

_Static_assert(MAX_CONTROL_DIRECTORY_BYTES + sizeof "/" SOCKET_PREFIX "-" SOCKET_SUFFIX +
                       MAX_PID_DIGITS + SOCKET_TAG_DIGITS <=
                   sizeof((struct sockaddr_un *)0)->sun_path,
               "every name fits an address");

static int open_socket(struct descriptor *socket) {
    return ebb_descriptor_adopt(socket, ebb_kernel_call(SYS_socket, AF_UNIX,
                                                        SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC,
                                                        0, 0, 0, 0));
}

/* Returns the address's size. An abstract name starts with a NUL, and does not end with one. */
static long make_address(struct sockaddr_un *address, const char *directory, const char *name) {
    *address = (struct sockaddr_un){.sun_family = AF_UNIX};
    struct text text = text_to_buffer(address->sun_path, sizeof address->sun_path - 1);
    ebb_text_format(&text, "%s%c%s", directory, directory[0] ? '/' : '\0', name);
    return (long)(offsetof(struct sockaddr_un, sun_path) + text.used);
}

static bool is_socket_file(const struct sockaddr_un *address) {
    struct stat status = {0};
    ebb_kernel_call(SYS_newfstatat, AT_FDCWD, (long)address->sun_path, (long)&status,
                    AT_SYMLINK_NOFOLLOW, 0, 0);
    return S_ISSOCK(status.st_mode);
}

static void remove_file(const struct sockaddr_un *address) {
    if (address->sun_path[0] != '\0')
        ebb_kernel_call(SYS_unlinkat, AT_FDCWD, (long)address->sun_path, 0, 0, 0, 0);
}

/* Knocking decides, since the owner may live in another pid namespace. But a socket whose id is in
 * use by another process here is spared that, or every new worker would wake all the others. */
static void remove_if_stale(const char *directory, const char *name) {
    const long pid = pid_in_socket_name(name);
    if (pid == 0 ||
        (pid != ebb_task_process_id() && ebb_kernel_call(SYS_kill, pid, 0, 0, 0, 0, 0) != -ESRCH))
        return;
    struct sockaddr_un address;
    struct descriptor probe;
    const long size = make_address(&address, directory, name);
    if (!is_socket_file(&address) || open_socket(&probe) != 0)
        return;
    if (ebb_kernel_call(SYS_connect, probe.fd, (long)&address, size, 0, 0, 0) == -ECONNREFUSED)
        remove_file(&address);
    ebb_descriptor_close(&probe);
}

static void remove_stale_sockets(const char *directory) {
    struct descriptor folder;
    if (ebb_descriptor_adopt(&folder,
                             ebb_kernel_call(SYS_openat, AT_FDCWD, (long)directory,
                                             O_RDONLY | O_DIRECTORY | O_CLOEXEC, 0, 0, 0)) != 0)
        return;
    char entries[2 * KIB] = {0};
    for (long count = 0; (count = ebb_kernel_call(SYS_getdents64, folder.fd, (long)entries,
                                                  sizeof entries, 0, 0, 0)) > 0;) {
        uint16_t length = 0;
        for (const char *entry = entries; entry < entries + count; entry += length) {
            memcpy(&length, entry + offsetof(struct dirent64, d_reclen), sizeof length);
            remove_if_stale(directory, entry + offsetof(struct dirent64, d_name));
        }
    }
    ebb_descriptor_close(&folder);
}

/* Replaces the listener only if that works. */
static int listen_in(struct listener *listener, const char *directory) {
    struct listener fresh = {0};
    char name[sizeof fresh.address.sun_path];
    struct text text = text_to_buffer(name, sizeof name);
    ebb_text_format(&text, SOCKET_PREFIX "%ld-%0*x" SOCKET_SUFFIX, ebb_task_process_id(),
                    SOCKET_TAG_DIGITS, (uint32_t)(ebb_os_random() ^ ebb_os_microseconds()));
    ebb_text_finish(&text);
    const long size = make_address(&fresh.address, directory, name);
    int error = open_socket(&fresh.socket);
    if (error != 0)
        return error;
    /* The file is born with the socket's mode. */
    ebb_kernel_call(SYS_fchmod, fresh.socket.fd, S_IRUSR | S_IWUSR, 0, 0, 0, 0);
    /* Here, so that no connection is ever without it: the kernel would call its sender nobody. */
    error = (int)-ebb_kernel_call(SYS_setsockopt, fresh.socket.fd, SOL_SOCKET, SO_PASSCRED,
                                  (long)&(int){1}, sizeof(int), 0);
    if (error == 0)
        error =
            (int)-ebb_kernel_call(SYS_bind, fresh.socket.fd, (long)&fresh.address, size, 0, 0, 0);
    if (error != 0) {
        ebb_descriptor_close(&fresh.socket);
        return error;
    }
    error = (int)-ebb_kernel_call(SYS_listen, fresh.socket.fd, BACKLOG, 0, 0, 0, 0);
    ebb_listener_close(error == 0 ? listener : &fresh);
    if (error == 0)
        *listener = fresh;
    return error;
}

int ebb_listener_keep(struct listener *listener, const char *directory) {
    if (!ebb_descriptor_is_ours(&listener->socket))
        ebb_listener_close(listener);
    /* After a chroot the file is out of sight and no other can be made, but it still works. */
    if (directory[0] != '\0' && !is_socket_file(&listener->address) &&
        listen_in(listener, directory) == 0)
        remove_stale_sockets(directory);
    return listener->socket.fd != 0 ? 0 : listen_in(listener, "");
}

void ebb_listener_close(struct listener *listener) {
    remove_file(&listener->address);
    ebb_descriptor_close(&listener->socket);
    *listener = (struct listener){0};
}
