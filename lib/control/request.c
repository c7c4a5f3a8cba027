#include "control/request.h"

#include "base/bits.h"

static const struct form {
    const char *words;
    enum command command;
    enum ebb_stats_format format;
} forms[] = {
    {RELEASE_MARK "stats text", COMMAND_STATS, EBB_STATS_TEXT},
    {RELEASE_MARK "stats json", COMMAND_STATS, EBB_STATS_JSON},
    {RELEASE_MARK "stats prometheus", COMMAND_STATS, EBB_STATS_PROMETHEUS},
    {.words = RELEASE_MARK "trim", .command = COMMAND_TRIM},
    {.words = RELEASE_MARK "profile", .command = COMMAND_PROFILE},
    {.words = RELEASE_MARK "set ", .command = COMMAND_SET},
    {.words = RELEASE_MARK "force ", .command = COMMAND_FORCE},
};

struct order ebb_request_parse(const char *bytes, size_t count) {
    count = min_size(count, MAX_REQUEST_BYTES);
    if (memcmp(bytes, RELEASE_MARK, min_size(strlen(RELEASE_MARK), count)) != 0)
        return (struct order){.command = COMMAND_OTHER_RELEASE};
    for (const struct form *form = forms; form < forms + COUNT_OF(forms); form++) {
        const bool has_options = form->command >= COMMAND_SET;
        /* The others have their NUL straight after the words. */
        const size_t fixed = strlen(form->words) + !has_options;
        if (memcmp(bytes, form->words, min_size(fixed, count)) != 0)
            continue;
        if (!memchr(bytes, '\0', count))
            return (struct order){.command = count < MAX_REQUEST_BYTES ? COMMAND_UNFINISHED
                                                                       : COMMAND_TOO_LONG};
        return (struct order){form->command, form->format, has_options ? bytes + fixed : NULL};
    }
    return (struct order){.command = COMMAND_UNKNOWN};
}
