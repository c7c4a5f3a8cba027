#include "excuses.h"

#include <errno.h>
#include <stdlib.h>

#include "output.h"

#define ASK_ROOT "run ebb-ctl as the process's own user or as root"
#define START_WITH_CONTROL "restart it under 'ebb-run --control'"

/* A new string with what follows the text in the first line that has it; NULL with errno set to 0
 * if none has. */
static char *find_in_proc(pid_t pid, const char *file, int line_end, const char *text) {
    char path[64];
    snprintf(path, sizeof path, "/proc/%d/%s", pid, file);
    FILE *const stream = fopen(path, "re");
    if (!stream)
        return NULL;
    char *line = NULL;
    size_t capacity = 0;
    const char *found = NULL;
    while (!found && getdelim(&line, &capacity, line_end, stream) > 0)
        found = strstr(line, text);
    char *const rest = found ? needed(strdup(found + strlen(text))) : NULL;
    free(line);
    fclose(stream);
    errno = 0;
    return rest;
}

static bool is_in_proc(pid_t pid, const char *file, const char *text) {
    char *const rest = find_in_proc(pid, file, '\n', text);
    const bool found = rest != NULL;
    free(rest);
    return found;
}

char state_of_process(pid_t pid) {
    char *const rest = find_in_proc(pid, "status", '\0', "\nState:\t");
    char state = '\0';
    if (rest)
        state = rest[0];
    free(rest);
    return state;
}

static const char *why_no_socket(const char *id) {
    const pid_t pid = pid_in_id(id);
    const char state = state_of_process(pid);
    if (state == '\0' || strchr(id, '-'))
        return "there is no such process; 'ebb-ctl list' shows those that can be reached";
    if (state == 'Z')
        return "it has ended";
    if (!is_in_proc(pid, "maps", "/libebbmalloc.so"))
        return errno == EACCES
                   ? "it shows no control socket, and is another user's; " ASK_ROOT
                   : "it is not on ebbmalloc; " START_WITH_CONTROL
                     " (if the library is linked statically, set EBB_OPTIONS=control=on)";
    if (!join_network_of(pid))
        return "it is in another network namespace; run ebb-ctl there or as root, or give it "
               "control=DIR and pass --dir";
    return "it is on ebbmalloc but has no control socket; " START_WITH_CONTROL
           ", or with control=on in EBB_OPTIONS";
}

static const char *why_unheard(const char *id, int error) {
    const char state = state_of_process(pid_in_id(id));
    if (error == ENOENT)
        return why_no_socket(id);
    if (state == 'T' || state == 't')
        return "it is stopped, and can answer once it is continued";
    switch (error) {
    case ETIMEDOUT:
    case EAGAIN:
        return "it did not answer in time, though it may yet do what was asked";
    case ECONNRESET:
        return "it closed the connection, as when it exits or changes its user; try again";
    case EPROTO:
        return "its answer is not one of ebbmalloc's";
    default:
        return strerror(error);
    }
}

void explain(FILE *stream, const char *prefix, const char *id, const struct reply *reply) {
    static const char own_prefix[] = "ebbmalloc: ";
    if (reply->error == OTHER_RELEASE)
        fprintf(
            stream,
            "%sprocess %s: its library is of %s%s, and this ebb-ctl of release " EBB_VERSION_TEXT
            "; use the ebb-ctl of its release, or restart it on this one\n",
            prefix, id, reply->name[0] ? "release " : "another release", reply->name);
    else if (!reply->body)
        fprintf(stream, "%sprocess %s: %s\n", prefix, id,
                reply->outcome == DENIED ? "permission denied; " ASK_ROOT
                                         : why_unheard(id, reply->error));
    for (const char *line = reply->body; line && *line;) {
        if (strncmp(line, own_prefix, strlen(own_prefix)) == 0)
            line += strlen(own_prefix);
        const size_t length = strcspn(line, "\n");
        fprintf(stream, "%sprocess %s: %s", prefix, id,
                reply->outcome == DENIED ? "permission denied: " : "");
        put_safely(stream, line, length, IN_A_LINE);
        fputc('\n', stream);
        line += length + (line[length] == '\n');
    }
}
