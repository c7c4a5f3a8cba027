/* The heap's threads, as /proc shows them. */
#ifndef PROCESS_TASKS_H
#define PROCESS_TASKS_H

#include <dirent.h>
#include <stdio.h>
#include <string.h>

#include "blocks.h"
#include "process.h"

/* Its id, or 0. */
static inline pid_t thread_named(const char *wanted) {
    skip_if_emulated("the emulator has threads of its own");
    DIR *const tasks = opendir("/proc/self/task");
    pid_t found = 0;
    REQUIRE(tasks);
    for (const struct dirent *task; (task = readdir(tasks));) {
        char path[300], name[32];
        snprintf(path, sizeof path, "/proc/self/task/%s/comm", task->d_name);
        if (read_text(path, name, sizeof name) && strncmp(name, wanted, strlen(wanted)) == 0)
            found = (pid_t)strtol(task->d_name, NULL, 10);
    }
    closedir(tasks);
    return found;
}

static inline bool reclaimer_exists(void) {
    return thread_named("ebb-reclaimer") != 0;
}

static inline void await_reclaimer(void) {
    AWAIT_AT_MOST((burst(8 * MIB), !reclaimer_exists()), 0);
}

/* Gives the heap its reason and its chance to start the reclaimer. Returns the blocks' chain. */
static inline void *invite_reclaimer(void) {
    void *const chain = chain_take(8 * MIB, 1000);
    REQUIRE(ebb_configure(""));
    return chain;
}

#endif
