/* What /proc says of the descendants of a process. Any of them may end while it is read. */
#ifndef EBB_COMPARE_TREE_H
#define EBB_COMPARE_TREE_H

#include <stdbool.h>
#include <sys/types.h>

struct usage {
    double cpu_seconds;
    double faults;
};

/* The most processor time that has been seen in live processes with a library, and without. */
struct evidence {
    double with, without;
    char stranger[16]; /* the name of the busiest one without */
};

/* The number after `label` in a small file, or -1. */
double number_in(const char *path, const char *label);

/* Gives up if the kernel doesn't list children. */
void tree_require(void);

void tree_signal(pid_t root, int number);

/* Whether some thread is in one of `states`, which are letters as ps shows them. */
bool tree_has_state(pid_t root, const char *states);

bool tree_is_in_group(pid_t root, pid_t group);

/* Counts those that have ended too. */
struct usage tree_usage(pid_t root);

/* Pages that processes share count once. Those of files don't count. */
double tree_memory_kib(pid_t root);

void tree_gather(pid_t root, const char *library, struct evidence *evidence);

#endif
