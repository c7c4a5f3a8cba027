/* The heap's own threads, which must not get in the program's way.
 *
 * Credentials belong to each thread, and the kernel refuses some calls to a process with several.
 * So ours can be made to step aside: they end, and are started anew afterwards by the thread that
 * made the call, whose new credentials they inherit. Some servers change their effective ids for
 * each request. Ours follow such a change where they can: libc makes it in every thread.
 *
 * Starting and ending take turns under a lock of this module, which is held with signals blocked.
 * Nothing here may be called with a lock of the heap held. Nothing changes errno or is a
 * cancellation point.
 */
#ifndef EBB_OS_THREAD_H
#define EBB_OS_THREAD_H

#include <pthread.h>
#include <stdatomic.h>

#include "base/build.h"
#include "os/task.h"

/* Has static storage. Its owner fills in the first part and leaves the rest zero. */
struct own_thread {
    const char *name; /* 15 characters at most */
    /* Opens its files, or is NULL. A program with one thread waits for this, so that it never
     * misses a descriptor's number where the two have to share a table. */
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
    _Atomic bool must_end, is_counted;
    _Atomic bool program_waits; /* relaxed: it stands alone */
    /* Guarded by the lock. */
    bool is_aside, is_listed;
    pthread_t handle;
    struct own_thread *next;
    /* Written by the thread itself. Relaxed: the phase passes them on. */
    _Atomic long id;
    _Atomic uint32_t standing[STANDING_WORDS];
    uint64_t interruptions, counted_since; /* only it reads these */
};

enum launch {
    LAUNCH_DONE,    /* it runs, perhaps since earlier */
    LAUNCH_NOT_NOW, /* it is unwanted, or threads are being started, ended or kept aside */
    LAUNCH_REFUSED, /* by the system */
};

/* Allocates, so never from a free, nor from an allocation by the loader. It does not wait for the
 * lock, and waits for the thread only if the caller is alone or pinned. */
enum launch ebb_thread_launch(struct own_thread *thread);

/* If `is_needless` says so under the lock, ends the thread and waits until the kernel has released
 * it. The wait is bounded, since the thread may need a lock that the caller was interrupted in. */
void ebb_thread_dismiss(struct own_thread *thread, bool (*is_needless)(void));

bool ebb_thread_is_running(const struct own_thread *thread);

/* For the body. False if it has been asked to end, if the program has no thread left, or if the
 * program has changed its user behind libc's back. It gives up the capabilities that the program
 * has given up. `known_threads` is as for ebb_program_threads. */
bool ebb_thread_carries_on(struct own_thread *thread, size_t known_threads);

/* For the body: the longest that it may wait before it asks again, in milliseconds. */
uint32_t ebb_thread_longest_wait(void);

/* For the body: a futex wait that is not cut short when the thread follows a change of ids.
 * But it returns false if such changes come so fast that the thread had better end for a while. */
bool ebb_thread_wait(struct own_thread *thread, _Atomic uint32_t *word, uint32_t expected,
                     uint64_t milliseconds);

bool ebb_thread_is_ours(void);

/* Whether the calling thread has a descriptor table of its own, with none of the program's files,
 * so that it may open files at any time. They are closed when it ends or steps aside. */
bool ebb_thread_has_own_descriptors(void);

/* How many threads the program has, less those that are ending. If the kernel will not say, it is
 * `known_threads`: those that use the heap. */
size_t ebb_program_threads(size_t known_threads);

/* Whether the main thread has ended, and left the process to the others. */
bool ebb_main_has_left(void);

/* Whether one of ours has ever been started in this process. Not so in a child of vfork, _Fork or
 * clone, which has our variables but none of our threads. */
bool ebb_threads_have_run(void);

/* Whether ours can stay while the caller has libc change the effective ids or the groups. If so,
 * ebb_threads_have_followed comes after the change. As safe to call as the next two. */
bool ebb_threads_can_follow(void);
void ebb_threads_have_followed(void);

/* Ends all our threads and keeps them from starting until ebb_threads_come_back, which must follow
 * if this returns true. Both may be called from a signal handler, and in any kind of child. */
bool ebb_threads_step_aside(void);
void ebb_threads_come_back(void);

/* Starts those that could not come back at once. From where ebb_thread_launch may be called. */
bool ebb_threads_are_aside(void);
void ebb_threads_catch_up(void);

/* The life of the process, in order. The first comes before the program can pin a thread.
 * Only after the second is a thread given its own descriptors.
 * The last ends all threads for good, since their code may be about to be unmapped. */
void ebb_threads_prepare(void);
void ebb_threads_note_main_is_hooked(void);
void ebb_threads_note_exit(bool is_main);
void ebb_threads_reset_in_child(void);
void ebb_threads_stop(void);

#endif
