#include "control/request.h"

#include "base/bits.h"

static const struct form {
    const char *words;
    enum command command;
    enum ebb_stats_format format;
} forms[] = {
    {"stats text", COMMAND_STATS, EBB_STATS_TEXT},
    {"stats json", COMMAND_STATS, EBB_STATS_JSON},
    {"stats prometheus", COMMAND_STATS, EBB_STATS_PROMETHEUS},
    {.words = "trim", .command = COMMAND_TRIM},
    {.words = "profile", .command = COMMAND_PROFILE},
    {.words = "set ", .command = COMMAND_SET},
    {.words = "force ", .command = COMMAND_FORCE},
};

struct order ebb_request_parse(const char *bytes, size_t count) {
    count = min_size(count, MAX_REQUEST_BYTES);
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
