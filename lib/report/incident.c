#include "report/incident.h"

#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/busy.h"
#include "base/lock.h"
#include "base/text.h"
#include "os/confinement.h"
#include "os/kernel.h"
#include "os/libc.h"
#include "os/task.h"
#include "report/symbols.h"

/* How long another thread's report is given to end the process. */
#define WAIT_MILLISECONDS 5000
#define MAX_SYMBOL_BYTES 1024

/* Too large for a signal's stack. They belong to the thread that reports. */
static COLD_DATA struct {
    char buffer[KIB], path[PATH_MAX];
    struct deed present;
} scratch;

void ebb_deed_record(struct deed *deed, const void *caller, bool may_look) {
    deed->thread = may_look && !ebb_is_confined() ? ebb_task_id() : 0;
    deed->trace.depth = 1;
    deed->trace.frames[0] = (uintptr_t)caller - 1;
    if (may_look && ebb_image_list_is_ready())
        ebb_backtrace(&deed->trace, caller);
}

static void put_function(struct text *text, const struct module *module, uintptr_t address) {
    struct symbols symbols = ebb_is_confined() ? (struct symbols){0} : ebb_symbols_open(module);
    const char *name = "?";
    for (struct function function; ebb_symbols_next(&symbols, &function);)
        if (address - function.start < function.size)
            name = function.name;
    ebb_text_put_visibly(text, name, strlen(name), MAX_SYMBOL_BYTES);
    ebb_symbols_close(&symbols);
}

static void put_frame(struct text *text, uintptr_t address) {
    struct module module = {.path = scratch.path};
    const struct image *const image = &module.image;
    if (!ebb_image_list_is_ready() || !ebb_image_find(address, &module.image)) {
        ebb_text_format(text, "? (%p)", (void *)address);
        return;
    }
    if (ebb_is_confined())
        module.path = image->name[0] ? image->name : (const char *)getauxval(AT_EXECFN);
    else
        ebb_image_path(image, scratch.path);
    put_function(text, &module, address);
    ebb_text_format(text, " (");
    ebb_text_put_visibly(text, module.path, module.path ? strlen(module.path) : 0, PATH_MAX);
    ebb_text_format(text, "+0x%zx%s", (size_t)(address - image->start + image->file_offset),
                    image->build_id_bytes ? ", build " : "");
    for (uint32_t i = 0; i < image->build_id_bytes; i++)
        ebb_text_format(text, "%02x", image->build_id[i]);
    ebb_text_format(text, ")");
}

/* The static library's frames can't be told from those of the program that links it. */
static uint32_t count_own_frames(const struct trace *trace) {
    struct image own;
    uint32_t count = 0;
    if (ebb_image_list_is_ready() && !ebb_loader_has_us_in_program() &&
        !ebb_loader_may_unload_us() && ebb_image_find((uintptr_t)count_own_frames, &own))
        while (count + 1 < trace->depth && trace->frames[count] - own.start < own.end - own.start)
            count++;
    return count;
}

static void put_deed(struct text *text, const char *action, const struct deed *deed) {
    char name[16] = "";
    ebb_text_format(text, "  %s", action);
    if (deed->thread > 0)
        ebb_text_format(text, " by thread %ld", deed->thread);
    if (deed == &scratch.present && !ebb_is_confined() &&
        ebb_kernel_call(SYS_prctl, PR_GET_NAME, (long)name, 0, 0, 0, 0) == 0) {
        ebb_text_format(text, " (");
        ebb_text_put_visibly(text, name, strlen(name), SIZE_MAX);
        ebb_text_format(text, ")");
    }
    ebb_text_format(text, ":\n");
    const uint32_t own = count_own_frames(&deed->trace);
    for (uint32_t i = own; i < deed->trace.depth; i++) {
        ebb_text_format(text, "    #%u ", i - own);
        put_frame(text, deed->trace.frames[i]);
        ebb_text_format(text, "\n");
        ebb_text_finish(text);
    }
}

/* Threads that meet the same mistake make one report. Relaxed: a wait only ends if the program has
 * outlived an abort, long after that report. */
static void await_turn(void) {
    static _Atomic uint32_t is_taken;
    static THREAD_LOCAL bool has_turn;
    if (!has_turn && atomic_exchange_explicit(&is_taken, 1, memory_order_relaxed))
        ebb_futex_wait(&is_taken, 1, WAIT_MILLISECONDS);
    has_turn = true;
}

void ebb_report_incident(const struct incident *incident) {
    const struct pause pause = busy_begin();
    await_turn();
    struct text text = text_to_file(STDERR_FILENO, scratch.buffer, sizeof scratch.buffer);
    ebb_text_format(&text, "ebbmalloc: %s: %p\n", incident->fault, incident->address);
    if (incident->block)
        ebb_text_format(&text, "  That is at offset %ld of a block of %zu %sbytes.\n",
                        (long)((uintptr_t)incident->address - (uintptr_t)incident->block),
                        incident->size, incident->allocation ? "" : "usable ");
    /* The mistake may have damaged the stack, so that unwinding crashes. */
    ebb_text_finish(&text);
    if (incident->caller) {
        ebb_deed_record(&scratch.present, incident->caller, true);
        /* The unwinder may not get past the signal's frame. */
        if (incident->is_access)
            scratch.present.trace.frames[0] = (uintptr_t)incident->caller;
        put_deed(&text, incident->action, &scratch.present);
    } else {
        ebb_text_format(&text, "  It was found after the faulty call had returned.\n");
    }
    if (incident->release)
        put_deed(&text, "Freed", incident->release);
    if (incident->allocation)
        put_deed(&text, "Allocated", incident->allocation);
    else
        ebb_text_format(&text, "  To see where blocks were allocated and freed, set guard=1 in "
                               "EBB_OPTIONS, or guard=on in production.\n");
    ebb_text_format(&text, "  'ebb-ctl explain FILE' adds source lines to this report.\n");
    ebb_text_finish(&text);
    busy_end(pause);
    abort();
}
