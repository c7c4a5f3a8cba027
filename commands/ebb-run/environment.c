#include "environment.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/utsname.h>
#include <unistd.h>

#include "base/options.h"
#include "inspect.h"
#include "message.h"

enum end { FRONT, BACK };

static void add_to_list(const char *variable, enum end end, char separator, const char *item) {
    const char *const old = getenv(variable);
    char *const list = !old || !*old  ? format_string("%s", item)
                       : end == FRONT ? format_string("%s%c%s", item, separator, old)
                                      : format_string("%s%c%s", old, separator, item);
    if (setenv(variable, list, 1) != 0)
        give_up("cannot set %s: %s", variable, strerror(errno));
    free(list);
}

static const char *last_name(const char *path) {
    const char *const slash = strrchr(path, '/');
    return slash ? slash + 1 : path;
}

/* Returns a new string: a path that is absolute, made from one that may start at this program. */
static char *locate(const char *library) {
    if (library[0] == '/')
        return format_string("%s", library);
    char *const self = realpath("/proc/self/exe", NULL);
    if (!self)
        give_up("cannot find %s without /proc/self/exe: %s", last_name(library), strerror(errno));
    char *const path = format_string("%.*s%s", (int)(last_name(self) - self), self, library);
    free(self);
    return path;
}

/* Returns a new string: the absolute path of the library's folder. */
static char *find_folder(const char *library, const char *name) {
    char *const path = locate(library);
    if (access(path, R_OK) != 0)
        give_up("cannot read %s: %s", path, strerror(errno));
    path[strlen(path) - strlen(name)] = '\0';
    char *const folder = realpath(path, NULL);
    if (!folder)
        give_up("cannot resolve %s: %s", path, strerror(errno));
    free(path);
    return folder;
}

void preload(const char *library) {
    const char *const name = last_name(library);
    char *const folder = find_folder(library, name);
    /* The loader has no quoting. It splits LD_PRELOAD at spaces and colons, and LD_LIBRARY_PATH
     * at semicolons and colons, and expands $ in both. */
    if (!strpbrk(folder, " :$")) {
        char *const path = format_string("%s/%s", folder, name);
        add_to_list("LD_PRELOAD", FRONT, ':', path);
        free(path);
    } else if (!strpbrk(folder, ";:$")) {
        add_to_list("LD_LIBRARY_PATH", FRONT, ':', folder);
        add_to_list("LD_PRELOAD", FRONT, ':', name);
    } else {
        give_up("the loader cannot preload from %s: move it to a path without ':', ';' or '$'",
                folder);
    }
    free(folder);
}

static bool preload_from_other_build(const char *name) {
    struct utsname system = {0};
    uname(&system);
    char *const library = format_string("../lib/%s-" OTHER_SYSTEM "/%s", system.machine, name);
    char *const path = locate(library);
    const bool exists = access(path, F_OK) == 0;
    if (exists)
        preload(path);
    free(path);
    free(library);
    return exists;
}

bool preload_other_build(const char *library) {
    preload_from_other_build("ebbmalloc/libebbmalloc-bridge.so");
    return preload_from_other_build(last_name(library));
}

static uint64_t physical_memory(void) {
    return (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
}

void add_settings(const char *text) {
    /* The library would warn and go on. A mistyped limit is better caught before the start. */
    if (!ebb_options_parse(text, physical_memory))
        give_up("not running the command with a bad setting");
    /* A comment runs to the end of its line. */
    const char *const old = getenv("EBB_OPTIONS");
    add_to_list("EBB_OPTIONS", BACK, old && strchr(old, '#') ? '\n' : ',', text);
}

/* Returns a new string: `text` with `escape` before each of its `special` characters. */
static char *escaped(const char *text, const char *special, char escape) {
    char *const result = format_string("%s%s", text, text);
    char *to = result;
    for (const char *from = text; *from; from++) {
        if (strchr(special, *from))
            *to++ = escape;
        *to++ = *from;
    }
    *to = '\0';
    return result;
}

void add_setting(const char *name, const char *value) {
    char *const quoted = escaped(value, "\"\\", '\\');
    char *const setting = format_string("%s=\"%s\"", name, quoted);
    add_settings(setting);
    free(setting);
    free(quoted);
}

/* Returns a new string. The command or its children may change directory before they use a path. */
static char *current_directory(void) {
    char *const here = getcwd(NULL, 0);
    if (!here)
        give_up("cannot name the current directory: %s", strerror(errno));
    return here;
}

void add_control_setting(const char *folder) {
    if (!folder) {
        add_settings("control=on");
    } else if (!*folder) {
        give_up("--control= needs a directory");
    } else if (folder[0] == '/') {
        add_setting("control", folder);
    } else {
        char *const here = current_directory();
        char *const path = format_string("%s/%s", here, folder);
        add_setting("control", path);
        free(path);
        free(here);
    }
}

void add_profile_setting(const char *file) {
    if (!*file)
        give_up("--profile needs a file name");
    if (file[0] == '/') {
        add_setting("profile", file);
        return;
    }
    char *const here = current_directory();
    char *const literal = escaped(here, "%", '%');
    char *const path = format_string("%s/%s", literal, file);
    add_setting("profile", path);
    free(path);
    free(literal);
    free(here);
}
