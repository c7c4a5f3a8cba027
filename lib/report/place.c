#include "report/place.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/syscall.h>

#include "os/kernel.h"

/* The kernel's own bound, and its number for the file system of /proc. */
#define MAX_LINKS 40
#define PROC_TYPE 0x9fa0

#define GO_ON (-1)

static long look_up(long directory, const char *name, long flags, struct stat *status) {
    const long fd =
        ebb_kernel_call(SYS_openat, directory, (long)name, O_PATH | O_CLOEXEC | flags, 0, 0, 0);
    *status = (struct stat){0};
    if (fd >= 0)
        ebb_kernel_call(SYS_fstat, fd, (long)status, 0, 0, 0, 0);
    return fd;
}

static void replace(int *held, long fd) {
    if (*held >= 0)
        ebb_kernel_call(SYS_close, *held, 0, 0, 0, 0, 0);
    *held = (int)fd;
}

static bool is_foreign(const struct stat *status) {
    return status->st_uid != 0 && status->st_uid != ebb_kernel_call(SYS_geteuid, 0, 0, 0, 0, 0, 0);
}

/* Only the kernel makes those links, and only it can follow them. */
static bool is_in_proc(int fd) {
    struct statfs system = {0};
    ebb_kernel_call(SYS_fstatfs, fd, (long)&system, 0, 0, 0, 0);
    return system.f_type == PROC_TYPE;
}

/* What is left of the path ends with the buffer, so a link's text goes in before it. */
static int splice_link(struct place *place, int link, char **rest) {
    const size_t room = (size_t)(*rest - place->rest);
    const long length =
        ebb_kernel_call(SYS_readlinkat, link, (long)"", (long)place->rest, (long)room, 0, 0);
    if (length <= 0 || (size_t)length == room)
        return ENAMETOOLONG;
    *rest = memmove(*rest - length, place->rest, (size_t)length);
    if (**rest == '/')
        replace(&place->directory, look_up(AT_FDCWD, "/", 0, &(struct stat){0}));
    return GO_ON;
}

/* Takes one name off the path. Returns GO_ON, or the walk's result. */
static int step(struct place *place, char **rest, size_t *links) {
    char *const name = *rest + strspn(*rest, "/");
    struct stat status;
    *rest = name + strcspn(name, "/");
    const char next = **rest;
    **rest = '\0';
    place->name = name;
    place->follow_flag = O_NOFOLLOW;
    int fd = (int)look_up(place->directory, name, O_NOFOLLOW, &status);
    if (S_ISLNK(status.st_mode) && is_in_proc(fd)) {
        replace(&fd, look_up(place->directory, name, 0, &status));
        place->follow_flag = 0;
    }
    **rest = next;
    int result = 0;
    if (fd < 0) {
        result = !*name ? EISDIR : fd == -ENOENT && !next && place->follow_flag ? 0 : -fd;
    } else if ((S_ISLNK(status.st_mode) || S_ISFIFO(status.st_mode)) && place->follow_flag &&
               is_foreign(&status)) {
        result = EPERM;
    } else if (S_ISLNK(status.st_mode)) {
        result = ++*links > MAX_LINKS ? ELOOP : splice_link(place, fd, rest);
    } else if (next) {
        replace(&place->directory, fd);
        return GO_ON;
    }
    place->mode = status.st_mode;
    place->device = status.st_dev;
    place->inode = status.st_ino;
    place->is_empty = status.st_size == 0;
    replace(&fd, -1);
    return result;
}

int ebb_place_find(struct place *place, const char *path) {
    const size_t bytes = strlen(path) + 1;
    char *rest = memcpy(place->rest + sizeof place->rest - bytes, path, bytes);
    size_t links = 0;
    place->directory = (int)look_up(AT_FDCWD, path[0] == '/' ? "/" : ".", 0, &(struct stat){0});
    int result = GO_ON;
    while (result == GO_ON)
        result = place->directory < 0 ? -place->directory : step(place, &rest, &links);
    if (result != 0)
        replace(&place->directory, -1);
    return result;
}
