#include "control/descriptor.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "os/kernel.h"

/* Few programs get this far, and the usual limit of 1024 leaves room above it. */
#define LOWEST_FD 900

int ebb_descriptor_adopt(struct descriptor *descriptor, long opened) {
    *descriptor = (struct descriptor){0};
    if (opened < 0)
        return (int)-opened;
    long fd = ebb_kernel_call(SYS_fcntl, opened, F_DUPFD_CLOEXEC, LOWEST_FD, 0, 0, 0);
    if (fd < 0)
        fd = ebb_kernel_call(SYS_fcntl, opened, F_DUPFD_CLOEXEC, STDERR_FILENO + 1, 0, 0, 0);
    ebb_kernel_call(SYS_close, opened, 0, 0, 0, 0, 0);
    if (fd < 0)
        return (int)-fd;
    struct stat status = {0};
    ebb_kernel_call(SYS_fstat, fd, (long)&status, 0, 0, 0, 0);
    *descriptor = (struct descriptor){(int)fd, status.st_dev, status.st_ino};
    return 0;
}

bool ebb_descriptor_is_ours(const struct descriptor *descriptor) {
    struct stat status = {0};
    return descriptor->fd != 0 &&
           ebb_kernel_call(SYS_fstat, descriptor->fd, (long)&status, 0, 0, 0, 0) == 0 &&
           status.st_dev == descriptor->device && status.st_ino == descriptor->inode;
}

void ebb_descriptor_close(struct descriptor *descriptor) {
    if (ebb_descriptor_is_ours(descriptor))
        ebb_kernel_call(SYS_close, descriptor->fd, 0, 0, 0, 0, 0);
    *descriptor = (struct descriptor){0};
}
