#include <errno.h>
#include <ftw.h>
#include <limits.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cmocka.h>

#include "os/system.h"

#define V1_UNLIMITED "9223372036854771712\n"
#define V2_MOUNT "30 20 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw\n"

static char root[PATH_MAX / 2];

static int make_root(void **state) {
    (void)state;
    snprintf(root, sizeof root, "%s/ebb-cgroup-XXXXXX", P_tmpdir);
    return mkdtemp(root) ? 0 : -1;
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *walk) {
    (void)status, (void)kind, (void)walk;
    return remove(path);
}

static int remove_root(void **state) {
    (void)state;
    return nftw(root, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
}

static void append(const char *name, const char *content) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s", root, name);
    for (char *slash = path + strlen(root); (slash = strchr(slash + 1, '/'));) {
        *slash = '\0';
        mkdir(path, S_IRWXU);
        *slash = '/';
    }
    FILE *const file = fopen(path, "a");
    assert_non_null(file);
    fputs(content, file);
    assert_int_equal(fclose(file), 0);
}

static int lowest_free_descriptor(void) {
    const int fd = dup(STDERR_FILENO);
    close(fd);
    return fd;
}

static uint64_t limit(void) {
    const int free_before = lowest_free_descriptor();
    errno = EDOM;
    const uint64_t found = ebb_cgroup_memory_limit(root);
    assert_int_equal(errno, EDOM);
    assert_int_equal(lowest_free_descriptor(), free_before);
    return found;
}

static void the_lowest_cpu_quota_counts_and_is_rounded_up(void **state) {
    (void)state;
    append("proc/self/cgroup", "0::/a/b\n");
    append("sys/fs/cgroup/a/b/cgroup.procs", "");
    append("sys/fs/cgroup/a/b/cpu.max", "max 100000\n");
    assert_int_equal(ebb_cgroup_cpu_limit(root), 0);
    append("sys/fs/cgroup/cpu.max", "800000 100000\n");
    append("sys/fs/cgroup/a/cpu.max", "125000 50000\n");
    assert_int_equal(ebb_cgroup_cpu_limit(root), 3);
}

static void a_v1_cpu_quota_is_found_beside_other_controllers(void **state) {
    (void)state;
    append("proc/self/cgroup", "5:cpuset:/x\n4:cpu,cpuacct:/a/b\n0::/y\n");
    append("sys/fs/cgroup/cpu/a/b/cgroup.procs", "");
    append("sys/fs/cgroup/cpu/a/b/cpu.cfs_quota_us", "-1\n");
    append("sys/fs/cgroup/cpu/a/b/cpu.cfs_period_us", "100000\n");
    assert_int_equal(ebb_cgroup_cpu_limit(root), 0);
    append("sys/fs/cgroup/cpu/a/cpu.cfs_quota_us", "50000\n");
    append("sys/fs/cgroup/cpu/a/cpu.cfs_period_us", "100000\n");
    assert_int_equal(ebb_cgroup_cpu_limit(root), 1);
}

static void the_lowest_v2_limit_of_any_ancestor_counts(void **state) {
    (void)state;
    append("proc/self/cgroup", "0::/a.slice/b:c/d\n");
    append("proc/self/mountinfo", V2_MOUNT);
    append("sys/fs/cgroup/a.slice/b:c/d/cgroup.procs", "");
    append("sys/fs/cgroup/a.slice/b:c/d/memory.max", "max\n");
    append("sys/fs/cgroup/a.slice/sibling/memory.max", "1000\n");
    assert_int_equal(limit(), 0);
    append("sys/fs/cgroup/a.slice/b:c/memory.max", "8589934592\n");
    assert_int_equal(limit(), 8589934592);
    append("sys/fs/cgroup/a.slice/memory.max", "6000\n");
    assert_int_equal(limit(), 6000);
    append("sys/fs/cgroup/a.slice/b:c/d/memory.high", "5000");
    assert_int_equal(limit(), 5000);
}

static void a_namespace_shows_its_group_as_the_root(void **state) {
    (void)state;
    append("proc/self/cgroup", "0::/\n");
    append("proc/self/mountinfo", V2_MOUNT);
    append("sys/fs/cgroup/memory.max", "7000\n");
    assert_int_equal(limit(), 7000);
}

static void a_group_outside_the_namespace_has_no_known_limit(void **state) {
    (void)state;
    append("proc/self/cgroup", "0::/../other\n");
    append("proc/self/mountinfo", V2_MOUNT);
    append("sys/fs/cgroup/memory.max", "7000\n");
    assert_int_equal(limit(), 0);
}

static void a_hybrid_system_follows_v1(void **state) {
    (void)state;
    append("proc/self/cgroup", "0::/x\n5:name=memory:/wrong\n4:cpu,memory:/a/b\n3:pids:/wrong\n");
    append("proc/self/mountinfo", "1 0 0:1 / /cg/pids rw - cgroup cgroup rw,pids\n"
                                  "2 0 0:2 / /cg/unified rw - cgroup2 cgroup2 rw\n"
                                  "3 0 0:3 / /cg/both rw master:1 - cgroup none rw,cpu,memory\n");
    append("cg/pids/a/memory.limit_in_bytes", "1\n");
    append("cg/unified/x/memory.max", "2\n");
    append("cg/both/memory.limit_in_bytes", V1_UNLIMITED);
    append("cg/both/a/b/memory.limit_in_bytes", V1_UNLIMITED);
    assert_int_equal(limit(), 0);
    append("cg/both/a/memory.limit_in_bytes", "4000\n");
    assert_int_equal(limit(), 4000);
}

static void a_container_mount_may_start_below_the_root(void **state) {
    (void)state;
    append("proc/self/cgroup", "4:memory:/docker/abc/job\n");
    append("proc/self/mountinfo",
           "1 0 0:1 /docker/ab /mnt ro - cgroup cgroup rw,memory\n"
           "2 0 0:1 /docker/abc /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n");
    append("mnt/memory.limit_in_bytes", "1\n");
    append("sys/fs/cgroup/memory/memory.limit_in_bytes", "9000\n");
    assert_int_equal(limit(), 9000);
    append("sys/fs/cgroup/memory/job/memory.limit_in_bytes", "8000\n");
    assert_int_equal(limit(), 8000);
    append("sys/fs/cgroup/memory/memory.stat",
           "cache 5\nhierarchical_memory_limit 7000\nhierarchical_memsw_limit 6\n");
    assert_int_equal(limit(), 7000);
}

static void a_mount_is_found_among_many_long_and_escaped_lines(void **state) {
    (void)state;
    static char long_line[40000];
    memset(long_line, 'x', sizeof long_line - 2);
    long_line[sizeof long_line - 2] = '\n';
    append("proc/self/cgroup", "0::/my pod/app\n");
    append("proc/self/mountinfo", long_line);
    for (uint32_t i = 0; i < 500; i++)
        append("proc/self/mountinfo", "9 1 0:5 / /run/volume rw - tmpfs tmpfs rw\n");
    append("proc/self/mountinfo", "1 0 0:1 /my\\040pod /c\\040g rw - cgroup2 none rw\n");
    append("c g/app/memory.max", "3000\n");
    assert_int_equal(limit(), 3000);
}

static void without_proc_the_usual_mounts_are_tried(void **state) {
    (void)state;
    assert_int_equal(limit(), 0);
    append("sys/fs/cgroup/memory/memory.limit_in_bytes", "3000\n");
    assert_int_equal(limit(), 3000);
    append("sys/fs/cgroup/memory.max", "2000\n");
    assert_int_equal(limit(), 2000);
}

static void missing_and_damaged_files_set_no_limit(void **state) {
    (void)state;
    append("proc/self/cgroup", "nonsense\n\n:\n0::/a/b/c\n");
    append("proc/self/mountinfo", "\n1\n1 2 3 4\n1 2 3 \\ \\04\n" V2_MOUNT);
    assert_int_equal(limit(), 0);
    append("sys/fs/cgroup/memory.max", "");
    append("sys/fs/cgroup/a/memory.max", "12 apples\n");
    append("sys/fs/cgroup/a/b/memory.max", "18446744073709551617\n");
    append("sys/fs/cgroup/a/b/c/memory.max/file", "-1\n");
    assert_int_equal(limit(), 0);
}

#define IN_FAKE_TREE(test) cmocka_unit_test_setup_teardown(test, make_root, remove_root)

int main(void) {
    const struct CMUnitTest tests[] = {
        IN_FAKE_TREE(the_lowest_v2_limit_of_any_ancestor_counts),
        IN_FAKE_TREE(the_lowest_cpu_quota_counts_and_is_rounded_up),
        IN_FAKE_TREE(a_v1_cpu_quota_is_found_beside_other_controllers),
        IN_FAKE_TREE(a_namespace_shows_its_group_as_the_root),
        IN_FAKE_TREE(a_group_outside_the_namespace_has_no_known_limit),
        IN_FAKE_TREE(a_hybrid_system_follows_v1),
        IN_FAKE_TREE(a_container_mount_may_start_below_the_root),
        IN_FAKE_TREE(a_mount_is_found_among_many_long_and_escaped_lines),
        IN_FAKE_TREE(without_proc_the_usual_mounts_are_tried),
        IN_FAKE_TREE(missing_and_damaged_files_set_no_limit),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
