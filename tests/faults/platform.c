/* Processes that start in unusual surroundings. */
#include <sched.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "blocks.h"
#include "crew.h"
#include "process.h"

#define NOBODY 65534

CASE_WITH(most_of_a_resource_limit_is_usable_at_every_size, .variants = 4) {
    const size_t limit = 256 * MIB;
    const size_t sizes[] = {2000, 40 * MIB, 100 * KIB, 20000, 3 * MIB};
    skip_if_emulated("the emulator ignores limits on memory");
    free(take(100));
    REQUIRE(setrlimit(variant % 2 ? RLIMIT_DATA : RLIMIT_AS, &(struct rlimit){limit, limit}) == 0);
    if (variant / 2)
        start_with_options("");
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        size_t total = 0;
        chain_free(chain_take_all(sizes[i], false, &total));
        note("%zu MiB in blocks of %zu bytes", total / MIB, sizes[i]);
        REQUIRE_AT_MOST(limit / 4 * 3, total);
    }
}

CASE(a_small_program_reserves_little_address_space) {
    churn(1000, 4 * KIB);
    REQUIRE_AT_MOST(address_space_bytes(), 64 * MIB);
}

#define LOW_START (4 * GIB)
#define LOW_END ((size_t)1 << 39)

static void *reserve(size_t address, size_t size) {
    return mmap((void *)address, size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

/* On a thread, since the main stack is left with no room to grow. */
static void work_below_39_bits(void) {
    if (reserve(LOW_START, LOW_END - LOW_START) != (void *)LOW_START)
        skip_because("the low addresses are in use: they may be all that there is");
    for (size_t size = (size_t)1 << 47; size >= MIB; size /= 2)
        while (reserve(0, size) != MAP_FAILED)
            continue;
    /* Less than one large reservation would need. */
    munmap((void *)(LOW_END - 16 * GIB), 16 * GIB);
    use_every_path();
    REQUIRE((uintptr_t)take(20 * MIB) < LOW_END && (uintptr_t)take(200 * MIB) < LOW_END);
}

CASE(the_heap_works_with_39_bit_addresses) {
    skip_if_emulated("the emulator needs address space of its own");
    run_on_thread(work_below_39_bits);
}

static void work_with_threads(void) {
    crew_start(1, crew_idle);
    run_on_thread(use_every_path);
    use_every_path();
    crew_stop();
}

CASE_WITH(the_heap_runs_under_valgrind, .variants = 2, .heavy = true) {
    skip_if_emulated("valgrind cannot run another architecture");
    /* Without the synonym, memcheck would put its own malloc in place of ours. */
    if (!has_restarted())
        restart_under((const char *[]){"valgrind", "-q", "--error-exitcode=1",
                                       variant ? "--tool=memcheck" : "--tool=none",
                                       "--soname-synonyms=somalloc=nouserintercepts", NULL});
    work_with_threads();
}

#ifdef __x86_64__
CASE_WITH(the_heap_needs_no_instruction_above_the_baseline, .heavy = true) {
    if (!has_restarted())
        restart_under((const char *[]){"qemu-x86_64", "-cpu", "qemu64,-pni,-cx16,-lahf-lm", NULL});
    REQUIRE(!__builtin_cpu_supports("popcnt"));
    work_with_threads();
}
#endif

static void hide_proc_and_sys(unsigned long sys_flags) {
    /* The mounts are this process's own once it has a private namespace. */
    if ((unshare(CLONE_NEWNS) != 0 && unshare(CLONE_NEWUSER | CLONE_NEWNS) != 0) ||
        mount("none", "/", "none", MS_REC | MS_PRIVATE, NULL) != 0 ||
        mount("none", "/proc", "tmpfs", MS_RDONLY, NULL) != 0 ||
        mount("none", "/sys", "tmpfs", sys_flags, NULL) != 0)
        skip_because("a mount namespace needs a privilege");
}

CASE(memory_goes_back_without_proc_or_sys) {
    skip_if_emulated("the emulator needs /proc");
    if (!has_restarted())
        hide_proc_and_sys(MS_RDONLY);
    start_with_options("decay=50ms");
    REQUIRE(access("/proc/self", F_OK) != 0 && access("/sys/fs", F_OK) != 0);
    work_with_threads();
    crew_start(1, crew_idle);
    burst(32 * MIB);
    AWAIT_AT_MOST(current_stats().resident_bytes, 8 * MIB);
    crew_stop();
}

static void resize_container(const char *bytes) {
    FILE *const file = fopen("/sys/fs/cgroup/memory.max", "w");
    REQUIRE(file && fputs(bytes, file) >= 0 && fclose(file) == 0);
}

/* Only above the soft limit does a process with a reclaimer give memory back as it frees. */
static bool keeps_a_burst(void) {
    burst(32 * MIB);
    return current_stats().resident_bytes >= 32 * MIB;
}

CASE_WITH(the_soft_limit_follows_a_container_that_is_resized, .heavy = true) {
    skip_if_emulated("the emulator needs /proc");
    if (!has_restarted()) {
        hide_proc_and_sys(0);
        if (mkdir("/sys/fs", 0755) != 0 || mkdir("/sys/fs/cgroup", 0755) != 0)
            skip_because("a user without ids in the namespace can make no files");
    }
    start_with_options("background=on");
    AWAIT_AT_MOST(!keeps_a_burst(), 0);
    resize_container("20000000\n");
    AWAIT_AT_MOST(keeps_a_burst(), 0);
    resize_container("max\n");
    AWAIT_AT_MOST(!keeps_a_burst(), 0);
}

CASE(the_heap_works_pinned_to_the_highest_cpu) {
    pin_to_highest_cpu();
    start_with_options("");
    work_with_threads();
}

/* Variant 0 is the control. In the other, the real user is not the effective one, which is all
 * that the kernel and the loader see of a setuid program. */
CASE_WITH(a_setuid_program_ignores_its_options, .variants = 2) {
    if (variant == 1 && !has_restarted()) {
        skip_if_emulated("the emulator would run as setuid too");
        if (ON_MUSL && getauxval(AT_BASE))
            skip_because("musl would then ignore the whole of the build's search path");
        if (geteuid() != 0 || setresuid(NOBODY, 0, 0) != 0)
            skip_because("changing users needs a privilege");
    }
    start_with_options(variant ? "limit=16M,stats=text,nonsense=1" : "limit=16M");
    REQUIRE_EQUAL(getauxval(AT_SECURE), variant);
    REQUIRE_EQUAL(malloc(20 * MIB) != NULL, variant);
}
