/* The heap's own threads, which must not get in the program's way.
 *
 * Credentials and sandboxes belong to each thread, and the kernel refuses some calls to a process
 * with several. So ours step aside for such calls: they end, and a thread of the program's starts
 * them anew, as copies of itself.
 *
 * Starting and ending take turns under a lock of this module, which is held with signals blocked.
 * Nothing here may be called with a lock of the heap held. Nothing changes errno or is a
 * cancellation point. While none of ours exists, ending them makes no system call.
 */
#ifndef EBB_OS_THREAD_H
#define EBB_OS_THREAD_H

#include <stdatomic.h>

#include "base/build.h"

/* Has static storage. Its owner fills in the first part and leaves the rest zero. */
struct own_thread {
    const char *name; /* 15 characters at most */
    /* Opens its files, or is NULL. Its starter waits for this, so that it never misses a
     * descriptor's number where the two have to share a table. */
    void (*set_up)(void);
    /* The body, with every signal blocked. Before each wait it asks ebb_thread_carries_on, and
     * returns if not. It must not launch or dismiss a thread. */
    void (*run)(void);
    /* Cuts the body's present or next wait short. It must be async-signal-safe, and may be called
     * before the body has begun and after it has returned. It runs with the program's files. */
    void (*wake)(void);
    /* Asked under the lock before every start, also after stepping aside. */
    bool (*is_wanted)(void);

    _Atomic uint32_t phase;
    _Atomic bool must_end;
    long id;                 /* the phase passes it on */
    bool is_aside;           /* guarded by the lock */
    struct own_thread *next; /* written once, before it is listed */
};

/* Starts the thread unless it runs, is unwanted, or threads are being started, ended or kept away.
 * False if the system refuses. It allocates, so never from a free, nor from an allocation by the
 * loader. It does not wait for the lock. */
bool ebb_thread_launch(struct own_thread *thread);

/* Ends the thread, unless `is_needed` is given and says otherwise under the lock, and waits until
 * the kernel has released it. The wait is bounded, since the thread may need a lock that the caller
 * was interrupted in. It may be called from a signal handler, and in any kind of child. */
void ebb_thread_dismiss(struct own_thread *thread, bool (*is_needed)(void));

bool ebb_thread_is_running(const struct own_thread *thread);

/* For the body. False if it has been asked to end, or if the program has no thread left.
 * `known_threads` is as for ebb_program_threads. */
bool ebb_thread_carries_on(struct own_thread *thread, size_t known_threads);

/* For the body: the longest that it may wait before it asks again, in milliseconds. */
uint32_t ebb_thread_longest_wait(void);

bool ebb_thread_is_ours(void);

/* Whether the calling thread has a descriptor table of its own, with none of the program's files,
 * so that it may open files at any time. They are closed when it ends. */
bool ebb_thread_has_own_descriptors(void);

/* How many threads the program has, with those that are ending. If the kernel will not say, it is
 * `known_threads`: those that use the heap. */
size_t ebb_program_threads(size_t known_threads);

/* Whether the main thread has ended, and left the process to the others. */
bool ebb_main_has_left(void);

/* False in a child of vfork, _Fork or clone, which has our variables but none of the threads. */
bool ebb_threads_are_here(void);

/* Ends all our threads and keeps them from starting until ebb_threads_come_back, which must follow
 * if this returns true. Both are as safe to call as ebb_thread_dismiss. */
bool ebb_threads_step_aside(void);
void ebb_threads_come_back(void);

/* Starts those that could not come back at once. From where ebb_thread_launch may be called. */
void ebb_threads_catch_up(void);
bool ebb_threads_are_aside(void);

/* Ends all our threads, and lets none start until the bar is lifted. Children inherit it. */
void ebb_threads_bar(void);
void ebb_threads_lift_bar(void);
bool ebb_threads_are_barred(void);

/* The life of the process, in order. The first comes before the program can pin a thread. Only
 * after the second is a thread given its own descriptors. */
void ebb_threads_prepare(void);
void ebb_threads_note_main_is_hooked(void);
void ebb_threads_note_main_has_left(void);
void ebb_threads_reset_in_child(void);

#endif
