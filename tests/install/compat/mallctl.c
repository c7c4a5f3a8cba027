/* Asks jemalloc's mallctl what servers ask. It leaves two reports, and on our heap a profile. */
#include <errno.h>
#include <jemalloc/jemalloc.h>
#include <pthread.h>
#include <stdint.h>
#include <unistd.h>

#include "check.h"

#define COUNT_OF(array) (sizeof(array) / sizeof *(array))

static size_t read_bytes(const char *name, size_t size) {
    union {
        bool flag;
        unsigned small;
        size_t large;
    } value = {0};
    if (mallctl(name, &value, &size, NULL, 0) != 0)
        printf("cannot read %s\n", name);
    return size == sizeof(bool) ? value.flag : size == sizeof(unsigned) ? value.small : value.large;
}

static size_t figure(const char *name) {
    return read_bytes(name, sizeof(size_t));
}

static int command(const char *name) {
    return mallctl(name, NULL, NULL, NULL, 0);
}

static void refresh(void) {
    uint64_t epoch = 1;
    size_t size = sizeof epoch;
    CHECK(mallctl("epoch", &epoch, &size, &epoch, size) == 0 && epoch > 0);
}

/* Looks the name up with zeros, and then fills in the first number and the second. */
static size_t by_mib(const char *name, size_t first, size_t second, size_t size) {
    size_t mib[8];
    size_t parts = COUNT_OF(mib);
    uint64_t value = 0;
    CHECK(mallctlnametomib(name, mib, &parts) == 0);
    mib[2] = first;
    if (parts == 6)
        mib[4] = second;
    CHECK(mallctlbymib(mib, parts, &value, &size, NULL, 0) == 0);
    return value;
}

static void check_totals(void) {
    refresh();
    const size_t before = figure("stats.allocated");
    const size_t epoch = figure("epoch");
    void **const load = take_load();
    CHECK(figure("stats.allocated") == before);
    refresh();
    CHECK(figure("epoch") == epoch + 1);
    const size_t allocated = figure("stats.allocated");
    const size_t active = figure("stats.active");
    const size_t resident = figure("stats.resident");
    CHECK_FIGURE(differs_by_load(before, allocated));
    CHECK_FIGURE(allocated <= active && active < allocated + 2 * MIB);
    CHECK_FIGURE(active <= resident && active <= figure("stats.mapped"));
    CHECK_FIGURE(figure("stats.metadata") > 0 && figure("stats.metadata") < 4 * MIB);
    CHECK_FIGURE(resident + 2 * MIB > resident_bytes() && resident < resident_bytes() + 4 * MIB);
    CHECK(figure("arenas.page") == (size_t)sysconf(_SC_PAGESIZE));
    CHECK_FIGURE(figure("stats.arenas.4096.pactive") * figure("arenas.page") == active);
    CHECK_FIGURE(figure("stats.arenas.4096.small.allocated") >= LOAD_BYTES);
    CHECK_FIGURE(figure("stats.arenas.4096.small.allocated") +
                     figure("stats.arenas.4096.large.allocated") ==
                 allocated);

    size_t of_load = 0;
    for (size_t bin = 0; bin < read_bytes("arenas.nbins", sizeof(unsigned)); bin++) {
        const size_t live =
            by_mib("stats.arenas.0.bins.0.curregs", MALLCTL_ARENAS_ALL, bin, sizeof(size_t));
        const size_t room =
            by_mib("stats.arenas.0.bins.0.curslabs", MALLCTL_ARENAS_ALL, bin, sizeof(size_t)) *
            by_mib("arenas.bin.0.nregs", bin, 0, sizeof(uint32_t));
        CHECK_FIGURE(live <= room && room < live + 5000);
        if (by_mib("arenas.bin.0.size", bin, 0, sizeof(size_t)) == LOAD_BLOCK_BYTES)
            of_load = live;
    }
    CHECK_FIGURE(of_load >= LOAD_BLOCKS && of_load < LOAD_BLOCKS + 500);
    drop_load(load);
}

static void check_purge(size_t arena) {
    size_t mib[3];
    size_t parts = COUNT_OF(mib);
    drop_load(take_load());
    refresh();
    const size_t before = resident_bytes();
    const size_t resident = figure("stats.resident");
    CHECK_FIGURE(figure("stats.arenas.4096.pdirty") * figure("arenas.page") > LOAD_BYTES / 2);
    CHECK(mallctlnametomib("arena.0.purge", mib, &parts) == 0);
    mib[1] = arena;
    CHECK(mallctlbymib(mib, parts, NULL, NULL, NULL, 0) == 0);
    refresh();
    CHECK_FIGURE(resident_bytes() + LOAD_BYTES - 2 * MIB < before);
    CHECK_FIGURE(figure("stats.arenas.4096.pdirty") + figure("stats.arenas.4096.pmuzzy") < 64);
    CHECK_FIGURE(figure("stats.resident") + LOAD_BYTES - 2 * MIB < resident);
}

/* Redis keeps its scripts' memory apart in this way. */
static void check_own_arena_and_cache(void) {
    const size_t count = read_bytes("arenas.narenas", sizeof(unsigned));
    const unsigned arena = (unsigned)read_bytes("arenas.create", sizeof arena);
    unsigned cache = (unsigned)read_bytes("tcache.create", sizeof cache);
    CHECK(arena == count && read_bytes("arenas.narenas", sizeof arena) == count + 1);
    refresh();
    CHECK_FIGURE(by_mib("stats.arenas.0.pactive", arena, 0, sizeof(size_t)) == 0);
    const int flags = MALLOCX_ARENA(arena) | MALLOCX_TCACHE(cache);
    dallocx(memset(rallocx(mallocx(10, flags), 1000, flags), 1, 1000), flags);
    CHECK(mallctl("tcache.flush", NULL, NULL, &cache, sizeof cache) == 0);
    CHECK(mallctl("tcache.destroy", NULL, NULL, &cache, sizeof cache) == 0);
    CHECK(command("arena.4096.decay") == 0 && command("thread.idle") == 0);
}

static void check_errors(void) {
    static const char *const unknown[] = {
        "",
        ".",
        "stats",
        "stats.",
        "stats.allocate",
        "stats.allocated.",
        "stats.allocatedx",
        "stats.allocated.0",
        "arena.4000.purge",
        "arena.x.purge",
        "arena.-1.purge",
        "arena.18446744073709551616.purge",
        "arenas.bin.999.size",
        "stats.arenas.0.bins.999.curregs",
        "stats.arenas.0.bins.0.curregs.0",
    };
    size_t value = 7;
    size_t size = sizeof value;
    for (size_t i = 0; i < COUNT_OF(unknown); i++)
        if (mallctl(unknown[i], &value, &size, NULL, 0) != ENOENT || value != 7)
            printf("'%s' is known\n", unknown[i]);
    CHECK(mallctl("stats.allocated", NULL, NULL, &value, size) == EPERM);
    CHECK(mallctl("arena.0.purge", &value, &size, NULL, 0) == EPERM);
    CHECK(mallctl("thread.tcache.flush", NULL, NULL, &value, size) == EPERM);
    CHECK(mallctl("epoch", NULL, NULL, &value, 4) == EINVAL);
    CHECK(command("tcache.destroy") == EINVAL && command("stats.allocated") == 0);

    unsigned char room[16];
    for (size_t length = 4; length <= sizeof room; length += 12) {
        size = length;
        memset(room, 0xee, sizeof room);
        CHECK(mallctl("arenas.page", room, &size, NULL, 0) == EINVAL);
        CHECK(size == (length < 8 ? length : 8) && room[size - 1] == 0 && room[size] == 0xee);
    }

    size_t mib[4] = {0, 0, 99, 99};
    size_t parts = 2;
    CHECK(mallctlnametomib("stats.arenas.0.pactive", mib, &parts) == 0 && mib[2] == 99);
    CHECK(mallctlbymib(mib, parts, &value, &size, NULL, 0) == ENOENT);
    parts = COUNT_OF(mib);
    CHECK(mallctlnametomib("no.such.name", mib, &parts) == ENOENT);
    CHECK(mallctlnametomib("arenas.bin.0.size", mib, &parts) == 0 && parts == 4);
    mib[2] = 999;
    CHECK(mallctlbymib(mib, parts, &value, &size, NULL, 0) == ENOENT);
    mib[0] = 9999;
    CHECK(mallctlbymib(mib, parts, &value, &size, NULL, 0) == ENOENT);
}

static void *keep_asking(void *unused) {
    for (int i = 0; i < 200; i++) {
        free(malloc(100));
        refresh();
        CHECK_FIGURE(figure("stats.arenas.4096.small.allocated") < 100 * MIB);
        CHECK(command(i % 20 ? "thread.tcache.flush" : "arena.4096.purge") == 0);
    }
    return unused;
}

static void check_threads(void) {
    pthread_t threads[3];
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        pthread_create(&threads[i], NULL, keep_asking, NULL);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        pthread_join(threads[i], NULL);
}

static void write_to(void *file, const char *text) {
    fputs(text, file);
}

static void print_reports(void) {
    FILE *const file = fopen("report.json", "w");
    setvbuf(file, NULL, _IONBF, 0);
    void **const load = take_load();
    malloc_stats_print(write_to, file, "J");
    fclose(file);
    malloc_stats_print(NULL, NULL, NULL);
    malloc_message = write_to;
    FILE *const second = fopen("report.txt", "w");
    malloc_stats_print(NULL, second, "gmdablxe");
    fclose(second);
    drop_load(load);
}

static int dump(const char *path) {
    return mallctl("prof.dump", NULL, NULL, &path, sizeof path);
}

static bool swap_sampling(bool on) {
    bool was_on = false;
    size_t size = sizeof was_on;
    CHECK(mallctl("prof.active", &was_on, &size, &on, sizeof on) == 0);
    return was_on;
}

/* What the peer answers otherwise. */
static void check_ours(void) {
    CHECK(command("arena.0.retain_grow_limit") == ENOENT);
    CHECK(read_bytes("config.prof", 1) && !read_bytes("opt.prof", 1) && !swap_sampling(true));
    void **const load = take_load();
    CHECK(read_bytes("opt.prof", 1) && dump("100%p.pb") == 0);
    CHECK(swap_sampling(false) && !read_bytes("prof.active", 1));
    static char long_name[5000];
    CHECK(dump(memset(long_name, 'x', sizeof long_name - 1)) == EFAULT);
    CHECK(dump("absent/heap.pb") == EFAULT);
    drop_load(load);

    size_t created = 0;
    while (created < 5000 && command("arenas.create") == 0)
        created++;
    CHECK(command("arenas.create") == EAGAIN && read_bytes("arenas.narenas", 4) == 4095);
}

int main(void) {
    malloc_conf = "";
    CHECK(read_bytes("config.stats", 1));
    check_totals();
    check_purge(0);
    check_purge(MALLCTL_ARENAS_ALL);
    check_purge(read_bytes("arenas.narenas", sizeof(unsigned)));
    check_own_arena_and_cache();
    check_errors();
    check_threads();
    print_reports();
    if (ebb_owns)
        check_ours();
    return finish();
}
