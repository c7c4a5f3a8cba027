#include "foreign.h"

#include <fnmatch.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/bits.h"
#include "base/settings.h"
#include "base/text.h"
#include "message.h"

/* A variable holds one setting, or with a separator a list, in which `inside` matches names. */
static const struct source {
    const char *variables, *allocator, *separator, *inside;
} sources[] = {
    {"MALLOC_CONF", "jemalloc", ",", "*"},      {"GLIBC_TUNABLES", "glibc", ":", "glibc.malloc.*"},
    {"MALLOC_ARENA_*", "glibc", NULL, NULL},    {"MALLOC_*_", "glibc", NULL, NULL},
    {"TCMALLOC_*", "tcmalloc", NULL, NULL},     {"HEAPPROFILE*", "tcmalloc", NULL, NULL},
    {"HEAP_PROFILE_*", "tcmalloc", NULL, NULL}, {"MALLOCSTATS", "tcmalloc", NULL, NULL},
    {"MIMALLOC_*", "mimalloc", NULL, NULL},
};

/* docs/switching.md has the same pairs, with values. */
static const struct {
    const char *ours, *theirs;
} nearest[] = {
    {"decay", "dirty_decay_ms|tcmalloc_aggressive_decommit|tcmalloc_release_rate|"
              "mimalloc_purge_delay|malloc_trim_threshold_|glibc.malloc.trim_threshold"},
    {"background", "background_thread"},
    {"shards", "narenas|malloc_arena_max|glibc.malloc.arena_max"},
    {"limit", "tcmalloc_heap_limit_mb"},
    {"huge_pages", "thp|mimalloc_allow_thp|glibc.malloc.hugetlb"},
    {"stats", "stats_print|stats_print_opts|mallocstats|mimalloc_show_stats"},
    {"profile", "prof|prof_final|prof_prefix|prof_leak|heapprofile"},
    {"control", "prof_active"},
    {"profile_rate", "lg_prof_sample|tcmalloc_sample_parameter"},
    {"profile_interval",
     "lg_prof_interval|heap_profile_time_interval|heap_profile_allocation_interval"},
    {"profile_peak", "prof_gdump|heap_profile_inuse_interval"},
    {"profile_signal", "heapprofilesignal"},
    {"fill", "junk|malloc_perturb_|glibc.malloc.perturb"},
    {"guard", "malloc_check_|glibc.malloc.check|mimalloc_guarded_sample_rate"},
};

static void point_out(const struct source *source, const char *name) {
    enum { SHOWN_BYTES = 80 };
    char shown[2 * SHOWN_BYTES];
    struct text text = text_to_buffer(shown, sizeof shown);
    ebb_text_put_visibly(&text, name, strlen(name), SHOWN_BYTES);
    if (source->separator)
        ebb_text_format(&text, " in %s", source->variables);
    ebb_text_finish(&text);

    const char *ours = NULL;
    for (size_t i = 0; i < COUNT_OF(nearest); i++)
        if (ebb_span_is((struct span){name, name + strlen(name)}, nearest[i].theirs))
            ours = nearest[i].ours;
    complain("%s's %s is ignored; %s%s", source->allocator, shown,
             ours ? "the nearest in EBB_OPTIONS is " : "EBB_OPTIONS has nothing like it",
             ours ? ours : "");
}

static void look_into_list(const struct source *source, char *list) {
    for (char *item; (item = strsep(&list, source->separator));) {
        const char *const name = strsep(&item, ":=");
        if (*name && fnmatch(source->inside, name, 0) == 0)
            point_out(source, name);
    }
}

void point_out_foreign_settings(void) {
    for (char **entry = environ; *entry; entry++) {
        char *value = format_string("%s", *entry);
        char *const name = strsep(&value, "=");
        const struct source *source = sources;
        while (source < sources + COUNT_OF(sources) && fnmatch(source->variables, name, 0) != 0)
            source++;
        const bool is_foreign = source < sources + COUNT_OF(sources) && value && *value;
        if (is_foreign && source->separator)
            look_into_list(source, value);
        else if (is_foreign)
            point_out(source, name);
        free(name);
    }
}
