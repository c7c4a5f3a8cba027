/* A file that appears whole or not at all, and replaces only an empty one or one of its own kind.
 * Everything here is async-signal-safe. */
#ifndef EBB_REPORT_OUTFILE_H
#define EBB_REPORT_OUTFILE_H

#include "report/place.h"

struct outfile {
    int fd;
    char path[PATH_MAX];
    struct place place;
    char draft[48]; /* its name beside the file; empty when that is written in place */
    const char *objection;
};

/* Known by the bytes that every file of the kind has at an offset. */
#define MAX_MARK_BYTES 64
struct file_kind {
    const char *mark;
    size_t offset, length;
    const char *objection; /* to replacing any other */
};

extern INTERNAL const struct file_kind ebb_profile_kind;

/* Stores the directory with a slash at its end and returns that length; 0 if it has no name. */
size_t ebb_working_directory(char path[PATH_MAX]);

/* What tells one file of a series from the next. */
struct edition {
    uint64_t number;
    uint64_t unix_nanoseconds;
};

/* Opens `directory`, as it stands, followed by `pattern`, in which %p is the process id, %n the
 * edition's number, %t its time and %% a percent sign. Returns an error number or 0, and sets
 * file->path either way. EEXIST means that something else is in the way. */
int ebb_outfile_open(struct outfile *file, const struct file_kind *kind, const char *directory,
                     const char *pattern, struct edition edition);

/* As ebb_outfile_open, but only asks whether it would work. */
int ebb_outfile_check(struct outfile *file, const struct file_kind *kind, const char *directory,
                      const char *pattern, struct edition edition);

/* Puts the file in place if `error` is 0, and otherwise leaves what was there. Returns `error`,
 * or else its own error number, or 0. */
int ebb_outfile_close(const struct outfile *file, int error);

/* Says why the last call on the file gave this error. */
const char *ebb_outfile_words(const struct outfile *file, int error);

#endif
