/* ebb-ctl explain: copies a saved report of a mistake, with source lines in its stacks. */
#include <errno.h>
#include <limits.h>
#include <regex.h>
#include <stdlib.h>

#include "commands.h"
#include "names.h"
#include "output.h"
#include "sources.h"

/* Above the longest line of a report. */
#define MAX_LINE_BYTES (16 * KIB)

/* A frame as lib/report/incident.c puts it. A log may have added a prefix. */
#define FRAME_PATTERN                                                                              \
    "  #[0-9]{1,2} ([^ ]+) \\((.+)\\+0x([0-9a-f]{1,16})(, build ([0-9a-f]{2,128}))?\\)\r?$"
enum { SYMBOL = 1, BINARY, OFFSET, BUILD_ID = 5, PARTS };

/* Ends a part of the line, and turns each \xNN in it back into its byte. */
static const char *cut_out(char *line, regmatch_t part) {
    if (part.rm_so < 0)
        return "";
    char *to = line + part.rm_so;
    line[part.rm_eo] = '\0';
    for (const char *from = to; *from; to++) {
        const bool is_spelled =
            from[0] == '\\' && from[1] == 'x' && strspn(from + 2, "0123456789abcdef") >= 2;
        *to = (char)(is_spelled ? strtol((const char[]){from[2], from[3], '\0'}, NULL, 16) : *from);
        from += is_spelled ? 4 : 1;
    }
    *to = '\0';
    return line + part.rm_so;
}

/* Returns whether it has found the source line. */
static bool put_frame(char *line, const regmatch_t parts[PARTS]) {
    put_safely(stdout, line, (size_t)parts[SYMBOL].rm_so, AS_LINES);
    const struct site site = {.symbol = cut_out(line, parts[SYMBOL]),
                              .binary = cut_out(line, parts[BINARY]),
                              .build_id = cut_out(line, parts[BUILD_ID]),
                              .offset = strtoull(line + parts[OFFSET].rm_so, NULL, 16)};
    const char *const found = strcmp(site.symbol, "?") == 0 ? symbol_at(&site) : "";
    char name[NAME_BYTES], source[NAME_BYTES];
    struct text text = text_to_buffer(name, sizeof name);
    put_function_name(&text, found[0] ? found : site.symbol);
    ebb_text_finish(&text);
    text = text_to_buffer(source, sizeof source);
    put_source_line(&text, &site);
    const bool has_line = text.length > 0;
    if (!has_line)
        ebb_text_format(&text, "%s+0x%zx", site.binary, (size_t)site.offset);
    ebb_text_finish(&text);
    put_safely(stdout, name, strlen(name), IN_A_LINE);
    fputs(" at ", stdout);
    put_safely(stdout, source, strlen(source), IN_A_LINE);
    putchar('\n');
    return has_line;
}

/* Returns its length, with the newline. What is too long comes as several. */
static size_t read_line(FILE *stream, char line[MAX_LINE_BYTES]) {
    size_t length = 0;
    for (int byte = 0; byte != '\n' && length + 1 < MAX_LINE_BYTES && (byte = getc(stream)) != EOF;)
        line[length++] = (char)byte;
    line[length] = '\0';
    return length;
}

int run_explain(const struct invocation *invocation) {
    const char *const path = invocation->id;
    FILE *const stream = strcmp(path, "-") == 0 ? stdin : fopen(path, "re");
    static char line[MAX_LINE_BYTES];
    size_t frames = 0, located = 0;
    regex_t pattern;
    needed(regcomp(&pattern, FRAME_PATTERN, REG_EXTENDED | REG_NEWLINE) == 0 ? &pattern : NULL);
    for (size_t length = 0; stream && !ferror(stdout) && (length = read_line(stream, line)) > 0;) {
        regmatch_t parts[PARTS];
        if (regexec(&pattern, line, PARTS, parts, 0) == 0) {
            frames++;
            located += put_frame(line, parts);
        } else {
            put_safely(stdout, line, length, AS_LINES);
        }
    }
    const bool was_read = stream && !ferror(stream);
    if (!was_read)
        warn_user("cannot read '%s': %s", path, strerror(errno));
    else if (frames == 0)
        warn_user("'%s' has no stack from a report of ebbmalloc's", path);
    else if (located == 0)
        warn_user("found no source lines: the binaries must be the same builds, at the same paths, "
                  "with their debugging information");
    regfree(&pattern);
    if (stream && stream != stdin)
        fclose(stream);
    return was_read && frames > 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
