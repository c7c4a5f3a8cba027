#ifndef PROCESS_LOCKER_H
#define PROCESS_LOCKER_H

/* Takes the library's lock, and trims once a fork is waiting for that. */
void trim_during_fork(void (*when_locked)(void));

#endif
