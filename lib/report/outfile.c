#include "report/outfile.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/text.h"
#include "os/kernel.h"
#include "os/libc.h"

/* The umask narrows it. */
#define FILE_MODE 0666

#define SECONDS_PER_DAY 86400

/* After the headers of gzip and of its first block, the first two strings. */
#define PROFILE_MARK "\062\000\062\015alloc_objects"
const struct file_kind ebb_profile_kind = {PROFILE_MARK, 15, sizeof PROFILE_MARK - 1,
                                           "it would replace something that is not a heap profile"};

size_t ebb_working_directory(char path[PATH_MAX]) {
    /* The count takes in the NUL. A directory outside the process's root starts with no slash. */
    const long count = ebb_kernel_call(SYS_getcwd, (long)path, PATH_MAX - 1, 0, 0, 0, 0);
    size_t length = count > 1 && path[0] == '/' ? (size_t)count - 1 : 0;
    if (length > 1)
        path[length++] = '/';
    path[length] = '\0';
    return length;
}

static bool fits(struct text *text) {
    ebb_text_finish(text);
    return text->length < text->capacity;
}

static uint64_t days_in_year(uint64_t year) {
    return year % 4 == 0 && (year % 100 != 0 || year % 400 == 0) ? 366 : 365;
}

static uint64_t days_in_month(uint64_t year, uint64_t month) {
    static const uint8_t days[] = {31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31};
    return days[month] + (month == 1 ? days_in_year(year) - 365 : 0);
}

/* In UTC, as 20240229T235959Z. gmtime_r takes a lock and may read files. */
static void put_time(struct text *text, uint64_t seconds) {
    uint64_t day = seconds / SECONDS_PER_DAY;
    uint64_t year = 1970;
    uint64_t month = 0;
    while (day >= days_in_year(year))
        day -= days_in_year(year++);
    while (day >= days_in_month(year, month))
        day -= days_in_month(year, month++);
    ebb_text_format(
        text, "%" PRIu64 "%02" PRIu64 "%02" PRIu64 "T%02" PRIu64 "%02" PRIu64 "%02" PRIu64 "Z",
        year, month + 1, day + 1, seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
}

static bool name_file(struct outfile *file, const char *directory, const char *pattern, long pid,
                      struct edition edition) {
    struct text text = text_to_buffer(file->path, sizeof file->path);
    ebb_text_format(&text, "%s", directory);
    for (const char *at = pattern; *at; at++) {
        const bool is_field = at[0] == '%' && at[1] != '\0' && strchr("pnt%", at[1]);
        at += is_field;
        if (!is_field || *at == '%')
            ebb_text_put(&text, at, 1);
        else if (*at == 'p')
            ebb_text_format(&text, "%ld", pid);
        else if (*at == 'n')
            ebb_text_format(&text, "%04" PRIu64, edition.number);
        else
            put_time(&text, edition.unix_nanoseconds / 1000000000);
    }
    return fits(&text);
}

static long open_in(const struct place *place, const char *name, long flags) {
    return ebb_kernel_call(SYS_openat, place->directory, (long)name, flags | O_CLOEXEC | O_NOCTTY,
                           FILE_MODE, 0, 0);
}

static bool is_of_kind(const struct place *place, const struct file_kind *kind) {
    char found[MAX_MARK_BYTES] = {0};
    const long fd = open_in(place, place->name, O_RDONLY | O_NONBLOCK | place->follow_flag);
    if (fd < 0)
        return false;
    ebb_kernel_call(SYS_pread64, fd, (long)found, (long)kind->length, (long)kind->offset, 0, 0);
    ebb_kernel_call(SYS_close, fd, 0, 0, 0, 0, 0);
    return memcmp(found, kind->mark, kind->length) == 0;
}

/* Unless it fails, the place's directory is open. */
static int find_place(struct outfile *file, const struct file_kind *kind, const char *directory,
                      const char *pattern, struct edition edition) {
    const struct place *const place = &file->place;
    const long pid = ebb_kernel_call(SYS_getpid, 0, 0, 0, 0, 0, 0);
    file->objection = NULL;
    if (!name_file(file, directory, pattern, pid, edition))
        return ENAMETOOLONG;
    const int error = ebb_place_find(&file->place, file->path);
    if (error == EPERM)
        file->objection = "the path leads to a link or a pipe of another user's";
    if (error != 0)
        return error;
    if (S_ISBLK(place->mode) ||
        (S_ISREG(place->mode) && !place->is_empty && !is_of_kind(place, kind))) {
        ebb_kernel_call(SYS_close, place->directory, 0, 0, 0, 0, 0);
        file->objection = kind->objection;
        return EEXIST;
    }
    /* A rename would destroy a pipe or a device. The draft is hidden from a reader's *. */
    struct text text = text_to_buffer(file->draft, sizeof file->draft);
    if (place->mode == 0 || (S_ISREG(place->mode) && place->follow_flag == O_NOFOLLOW))
        ebb_text_format(&text, ".ebbmalloc-%ld-%" PRIx64, pid, edition.unix_nanoseconds);
    ebb_text_finish(&text);
    return 0;
}

int ebb_outfile_check(struct outfile *file, const struct file_kind *kind, const char *directory,
                      const char *pattern, struct edition edition) {
    int error = find_place(file, kind, directory, pattern, edition);
    if (error != 0)
        return error;
    if (file->draft[0] != '\0')
        error =
            (int)-ebb_kernel_call(SYS_faccessat, file->place.directory, (long)".", W_OK, 0, 0, 0);
    ebb_kernel_call(SYS_close, file->place.directory, 0, 0, 0, 0, 0);
    return error;
}

/* Opening must not wait for a pipe to find a reader, but writing must wait for a slow one. */
static long open_in_place(const struct place *place) {
    struct stat status = {0};
    const long fd = open_in(place, place->name, O_WRONLY | O_NONBLOCK | place->follow_flag);
    if (fd < 0)
        return fd;
    ebb_kernel_call(SYS_fstat, fd, (long)&status, 0, 0, 0, 0);
    if (status.st_dev != place->device || status.st_ino != place->inode) {
        ebb_kernel_call(SYS_close, fd, 0, 0, 0, 0, 0);
        return -ESTALE;
    }
    if (S_ISREG(status.st_mode))
        ebb_kernel_call(SYS_ftruncate, fd, 0, 0, 0, 0, 0);
    ebb_kernel_call(SYS_fcntl, fd, F_SETFL, 0, 0, 0, 0);
    return fd;
}

int ebb_outfile_open(struct outfile *file, const struct file_kind *kind, const char *directory,
                     const char *pattern, struct edition edition) {
    const int error = find_place(file, kind, directory, pattern, edition);
    if (error != 0)
        return error;
    file->fd = (int)(file->draft[0] != '\0'
                         ? open_in(&file->place, file->draft, O_WRONLY | O_CREAT | O_EXCL)
                         : open_in_place(&file->place));
    if (file->fd >= 0)
        return 0;
    ebb_kernel_call(SYS_close, file->place.directory, 0, 0, 0, 0, 0);
    return -file->fd;
}

int ebb_outfile_close(const struct outfile *file, int error) {
    const long directory = file->place.directory;
    const long closed = ebb_kernel_call(SYS_close, file->fd, 0, 0, 0, 0, 0);
    if (error == 0)
        error = (int)-closed;
    if (error == 0 && file->draft[0] != '\0')
        error = (int)-ebb_kernel_call(SYS_renameat, directory, (long)file->draft, directory,
                                      (long)file->place.name, 0, 0);
    if (error != 0 && file->draft[0] != '\0')
        ebb_kernel_call(SYS_unlinkat, directory, (long)file->draft, 0, 0, 0, 0);
    ebb_kernel_call(SYS_close, directory, 0, 0, 0, 0, 0);
    return error;
}

const char *ebb_outfile_words(const struct outfile *file, int error) {
    return file->objection ? file->objection : ebb_error_words(error);
}
