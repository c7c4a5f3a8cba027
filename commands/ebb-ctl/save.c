#include "save.h"

#include <string.h>

#include "base/text.h"
#include "output.h"
#include "search.h"

bool save(const char *path, const struct file_kind *kind, const char *bytes, size_t count) {
    if (strcmp(path, "-") == 0)
        return fwrite(bytes, 1, count, stdout) == count;
    struct outfile file;
    int error = ebb_outfile_open(&file, kind, path, "",
                                 (struct edition){.unix_nanoseconds = (uint64_t)milliseconds()});
    if (error == 0) {
        char buffer[BUFSIZ];
        struct text text = text_to_file(file.fd, buffer, sizeof buffer);
        ebb_text_put(&text, bytes, count);
        ebb_text_finish(&text);
        error = ebb_outfile_close(&file, text.error);
    }
    if (error != 0)
        warn_user("cannot write '%s': %s", path, ebb_outfile_words(&file, error));
    return error == 0;
}
