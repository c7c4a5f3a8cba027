#include "checks.h"

#include "base/values.h"
#include "message.h"
#include "report/outfile.h"

static uint64_t unknown_memory(void) {
    return 0;
}

static void note_control(const struct reading *reading, void *found) {
    *(bool *)found |= reading->setting->index == OPTION_CONTROL && reading->value != OPTION_OFF;
}

void foresee_settings(const char *text) {
    bool found = false;
    ebb_options_preview(text ? text : "", unknown_memory, note_control, &found);
    if (found)
        ebb_options_parse("control=on", unknown_memory);
}

void check_profile_file(void) {
    static struct outfile file;
    const char *const pattern = ebb_option_profile_path();
    if (pattern[0] != '\0')
        ebb_outfile_check(&file, &ebb_profile_kind, "", pattern, (struct edition){.number = 1});
    if (file.objection)
        give_up("cannot write the profile '%s': %s", file.path, file.objection);
}
