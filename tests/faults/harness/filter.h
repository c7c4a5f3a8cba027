/* Seccomp filters on the calling process. Each skips the case where it cannot be installed. */
#ifndef FAULTS_FILTER_H
#define FAULTS_FILTER_H

#include <sys/syscall.h>

#include "scenario.h"

/* The heap does not hear of these two, so they stand for the kernel or for whoever started the
 * process. The listed system calls fail with `error`, or fail the case. */
void refuse_calls(const int *calls, size_t count, int error);
void forbid_calls(const int *calls, size_t count);

/* The program confines all its threads through libc. Any call but those listed fails the case. */
void allow_only_calls(const int *calls, size_t count);

/* The same for the calling thread alone, by prctl or by the same system call. */
void allow_thread_only_calls(const int *calls, size_t count, bool by_number);

#endif
