/* Start-up, thread exit and exit. */
#include <ebbmalloc.h>
#include <fcntl.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/options.h"
#include "cache/registry.h"
#include "control/descriptor.h"
#include "os/confinement.h"
#include "os/kernel.h"
#include "os/libc.h"
#include "os/mapping.h"
#include "os/system.h"
#include "os/task.h"
#include "os/thread.h"
#include "pages/region.h"
#include "process/call.h"
#include "process/gate.h"
#include "process/misuse.h"
#include "process/side.h"
#include "process/stand_ins.h"
#include "process/start.h"
#include "reclaim/reclaim.h"
#include "reclaim/reclaimer.h"
#include "report/profile.h"
#include "report/render.h"

/* Written under the options lock. Acquire on `started` publishes the rest of start-up. */
static _Atomic bool started;
static bool is_prepared, has_read_environment;
static pthread_key_t exit_key;
static _Atomic bool has_exit_key; /* relaxed: the key itself comes with `started` */
static struct descriptor error_copy;

static THREAD_LOCAL bool has_left, is_main_thread;

static bool apply_options(const char *text) {
    const bool good = ebb_options_parse(text, ebb_limits_memory_bytes);
    if (option_is_on(OPTION_SANDBOX))
        ebb_regions_remove_names();
    /* Sequentially consistent, as confinement.h has it. */
    option_is_on(OPTION_SANDBOX)
        ? atomic_fetch_or(&ebb_confinement, CONFINED_BY_OPTION)
        : atomic_fetch_and(&ebb_confinement, ~(uint32_t)CONFINED_BY_OPTION);
    ebb_limits_apply_options();
    ebb_profiler_apply_options();
    ebb_registry_apply_options(ebb_profiler_rate() > 0);
    /* Many programs close standard error in an exit handler, before the report is due. */
    if (option_is_on(OPTION_STATS) && !error_copy.fd && !ebb_is_confined())
        ebb_descriptor_adopt(&error_copy, ebb_kernel_call(SYS_fcntl, STDERR_FILENO, F_DUPFD_CLOEXEC,
                                                          STDERR_FILENO + 1, 0, 0, 0));
    return good;
}

bool ebb_apply_options(const char *text) {
    ebb_options_lock();
    const bool good = apply_options(text);
    ebb_options_unlock();
    return good;
}

/* Not by getenv, which another preloaded library may have replaced with one that allocates. */
static const char *find_variable(char *const *environment, const char *name) {
    for (char *const *entry = environment; entry && *entry; entry++)
        if (**entry == *name && strncmp(*entry, name, strlen(name)) == 0)
            return *entry + strlen(name);
    return NULL;
}

#pragma weak ebb_default_options

/* A default that the environment overrides is never acted on. */
static void read_options(char *const *environment) {
    const bool has_defaults = ebb_default_options && !is_prepared;
    if (has_defaults)
        ebb_options_parse(ebb_default_options, ebb_limits_memory_bytes);
    const char *given = has_read_environment ? NULL : find_variable(environment, "EBB_OPTIONS=");
    has_read_environment |= environment != NULL;
    /* Whoever starts a setuid program must not make it write files. */
    if (given && getauxval(AT_SECURE))
        given = NULL;
    if (given || has_defaults)
        apply_options(given);
}

static void end_thread(void *unused) {
    (void)unused;
    has_left = true;
    ebb_clock_advance();
    if (is_main_thread)
        ebb_threads_note_main_has_left();
    /* A fork handler may be waiting to join this thread. The registry finds it dead later. */
    gate_pass *const pass = ebb_gate_enter_shared();
    /* Release pairs with the acquire in disown_if_dead. */
    if (!pass && ebb_own_cache)
        atomic_fetch_add_explicit(&ebb_own_cache->owner.calls, 0, memory_order_release);
    if (!pass)
        return;
    if (ebb_own_cache)
        ebb_registry_leave();
    ebb_reclaimer_note_exit();
    ebb_call_end(NULL, 0);
    ebb_gate_leave(pass);
}

static bool create_exit_key(void) {
    if (pthread_key_create(&exit_key, end_thread) != 0)
        return false;
    /* That would not be safe from inside malloc or free. */
    if (ebb_libc_key_allocates(exit_key))
        pthread_key_delete(exit_key);
    return !ebb_libc_key_allocates(exit_key);
}

/* If the hook never runs, for want of a key or because the thread is in its last destructor, the
 * registry finds the thread dead later. */
static void set_exit_hook(void) {
    if (atomic_load_explicit(&has_exit_key, memory_order_relaxed))
        pthread_setspecific(exit_key, &exit_key);
}

/* The caller holds the options lock. */
static void prepare(char *const *environment) {
    read_options(environment);
    if (!is_prepared)
        atomic_store_explicit(&has_exit_key, create_exit_key(), memory_order_relaxed);
    is_prepared = true;
}

void ebb_start(void) {
    if (atomic_load_explicit(&started, memory_order_acquire))
        return;
    ebb_options_lock();
    /* First, since the options say which system calls may be made. Before libc has started, environ
     * is NULL, and the constructor reads them later. */
    prepare(environ);
    if (!atomic_load_explicit(&started, memory_order_relaxed)) {
        /* Without the kernel's randomness, that of the address space will do. */
        uint64_t seed = ebb_os_random() ^ (uintptr_t)&seed ^ (uintptr_t)&started << 20;
        ebb_secret = next_random(&seed) | bit(63);
        ebb_first_allow(false);
        ebb_os_name_mappings();
        ebb_map_open_window();
        ebb_shards_open(0);
        ebb_limits_apply_options();
    }
    atomic_store_explicit(&started, true, memory_order_release);
    ebb_options_unlock();
}

struct cache *ebb_thread_start(void) {
    ebb_start();
    struct cache *const cache = has_left || ebb_thread_is_ours() ? NULL : ebb_registry_join();
    if (cache)
        set_exit_hook();
    return cache;
}

void ebb_thread_become_main(void) {
    is_main_thread = true;
    set_exit_hook();
    if (atomic_load_explicit(&has_exit_key, memory_order_relaxed))
        ebb_threads_note_main_is_hooked();
}

static void at_load(int argc, char **argv, char **given) {
    (void)argc;
    (void)argv;
    char *const *const environment = ebb_libc_start(given);
    ebb_options_lock();
    prepare(environment);
    /* These options need the heap from the first block on. */
    const bool can_wait = find_variable(environment, "LD_PRELOAD=") &&
                          !option_is_on(OPTION_PROFILE) && !option_is_on(OPTION_CONTROL) &&
                          !option_is_on(OPTION_GUARD) && !option_is_on(OPTION_FILL) &&
                          !option_is_on(OPTION_STATS) && option(OPTION_BACKGROUND) != 1;
    ebb_first_allow(can_wait && !atomic_load_explicit(&started, memory_order_relaxed));
    ebb_options_unlock();
    if (!can_wait)
        ebb_start();
    ebb_threads_prepare();
    if (!ebb_stand_ins_start())
        ebb_reclaimer_wait_to_be_asked();
    if (!ebb_is_confined()) {
        if (!ebb_task_has_filter())
            atomic_fetch_or(&ebb_confinement, KNOWN_UNFILTERED);
        ebb_limits_discover();
        ebb_os_barrier_prepare();
        /* dlopen may have been called on any thread. */
        if (never_had_threads() || ebb_task_id() == ebb_task_process_id())
            ebb_thread_become_main();
    }
    /* Last, since it may allocate. */
    ebb_register_fork_handlers();
}

/* Ahead of every priority that a constructor can be given: the fork handlers that are registered
 * first run nearest to the fork. */
__attribute__((section(".init_array.00000"), used)) static void (*load_hook)(int, char **,
                                                                             char **) = at_load;

/* The heap itself is never torn down: later destructors and other threads may still use it. But
 * this also runs when a plugin that links the static library is unloaded, and then no hook or
 * thread of ours may remain. */
__attribute__((destructor(101))) static void at_unload(void) {
    if (ebb_loader_may_unload_us()) {
        if (atomic_exchange_explicit(&has_exit_key, false, memory_order_relaxed))
            pthread_key_delete(exit_key);
        if (option_is_on(OPTION_PROFILE_SIGNAL))
            ebb_apply_options("profile_signal=off");
    }
    report_late_misuse();
    ebb_threads_bar();
    /* A signal handler is calling, and the interrupted call may hold a lock that reports need. */
    if (ebb_is_busy)
        return;
    ebb_profiler_at_exit();
    if (option_is_on(OPTION_STATS)) {
        /* The program may have closed the copy too, and have a file of its own at that number. */
        const bool closed = error_copy.fd && !ebb_is_confined() &&
                            ebb_kernel_call(SYS_fcntl, STDERR_FILENO, F_GETFD, 0, 0, 0, 0) < 0 &&
                            ebb_descriptor_is_ours(&error_copy);
        char buffer[KIB];
        struct text text =
            text_to_file(closed ? error_copy.fd : STDERR_FILENO, buffer, sizeof buffer);
        ebb_render_stats(&text, (enum ebb_stats_format)option(OPTION_STATS));
        ebb_text_finish(&text);
    }
    if (EBB_COUNTING)
        ebb_counts_print();
}
