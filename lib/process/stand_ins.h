/* The heap stands in for the calls of libc's that its threads have to make way for. */
#ifndef EBB_PROCESS_STAND_INS_H
#define EBB_PROCESS_STAND_INS_H

#include "base/build.h"

/* For start-up. False if the program's calls will pass the stand-ins by. */
bool ebb_stand_ins_start(void);

/* Comes before a system call with these first arguments. If it returns true,
 * ebb_threads_come_back must follow the call. */
bool ebb_make_way(long number, long a, long b, long c);

#endif
