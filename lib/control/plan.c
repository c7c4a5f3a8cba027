#include "control/plan.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/fault.h"
#include "base/text.h"
#include "os/kernel.h"
#include "os/libc.h"
#include "reclaim/reclaim.h"
#include "report/outfile.h"

/* The settings that the plan was made from. */
static struct {
    uint64_t interval;
    bool control, sandbox;
    char directory[sizeof((struct plan *)0)->directory];
} asked;

static struct plan plan;
static _Atomic bool needs_thread; /* relaxed: the thread reads the plan itself under the lock */

/* Returns an error number or 0. */
static int prepare_directory(const char *typed) {
    static COLD_DATA char here[PATH_MAX];
    if (typed[0] != '/' && ebb_working_directory(here) == 0)
        return ENOENT;
    struct text text = text_to_buffer(plan.directory, sizeof plan.directory);
    ebb_text_format(&text, "%s%s", typed[0] == '/' ? "" : here, typed);
    ebb_text_finish(&text);
    if (text.length >= sizeof plan.directory)
        return ENAMETOOLONG;
    ebb_kernel_call(SYS_mkdirat, AT_FDCWD, (long)plan.directory, S_IRWXU, 0, 0, 0);
    struct stat status = {0};
    if (ebb_kernel_call(SYS_newfstatat, AT_FDCWD, (long)plan.directory, (long)&status, 0, 0, 0) ==
            0 &&
        !S_ISDIR(status.st_mode))
        return ENOTDIR;
    return (int)-ebb_kernel_call(SYS_faccessat, AT_FDCWD, (long)plan.directory, W_OK | X_OK, 0, 0,
                                 0);
}

static bool choose_directory(const char *typed) {
    plan.directory[0] = '\0';
    const int error = typed[0] != '\0' ? prepare_directory(typed) : 0;
    if (error == 0)
        return true;
    char shown[4 * sizeof plan.directory];
    struct text text = text_to_buffer(shown, sizeof shown);
    ebb_text_put_visibly(&text, typed, strlen(typed), sizeof shown);
    ebb_text_finish(&text);
    ebb_complain("cannot put a control socket in '%s': %s; going on as with control=on", shown,
                 ebb_error_words(error));
    plan.directory[0] = '\0';
    return false;
}

static bool update(void) {
    const char *const directory = ebb_option_control_directory();
    const bool control = option_is_on(OPTION_CONTROL) && !getauxval(AT_SECURE);
    const bool sandbox = option_is_on(OPTION_SANDBOX);
    const bool has_file = ebb_option_profile_path()[0] != '\0';
    const uint64_t interval =
        has_file && option_is_on(OPTION_PROFILE_INTERVAL) ? option(OPTION_PROFILE_INTERVAL) : 0;
    const bool moves = strcmp(directory, asked.directory) != 0 || sandbox != asked.sandbox ||
                       control != asked.control;
    if (!moves && interval == asked.interval)
        return true;
    asked.interval = interval;
    asked.control = control;
    asked.sandbox = sandbox;
    memcpy(asked.directory, directory, strlen(directory) + 1);
    plan.edition++;
    plan.listens = control && !sandbox;
    plan.interval = sandbox ? 0 : interval;
    atomic_store_explicit(&needs_thread, plan.listens || plan.interval > 0, memory_order_relaxed);
    if (sandbox && (control || interval > 0)) {
        ebb_complain("control and profile_interval need a thread, which sandbox=on rules out");
        return false;
    }
    return !moves || choose_directory(plan.listens ? directory : "");
}

bool ebb_plan_update(void) {
    ebb_options_lock();
    const bool good = update();
    ebb_options_unlock();
    return good;
}

struct plan ebb_plan(void) {
    ebb_options_lock();
    const struct plan copy = plan;
    ebb_options_unlock();
    return copy;
}

bool ebb_plan_needs_thread(void) {
    return atomic_load_explicit(&needs_thread, memory_order_relaxed);
}
