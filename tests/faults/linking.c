/* The shared library as the loader sees it, and its life beside other libraries. */
#include <dlfcn.h>
#include <link.h>
#include <stdio.h>
#include <string.h>

#include "blocks.h"
#include "crew.h"
#include "process.h"

static bool is_defined_in(const char *symbol, const char *library) {
    Dl_info info;
    return dladdr(dlsym(RTLD_DEFAULT, symbol), &info) && strstr(info.dli_fname, library);
}

CASE(the_whole_malloc_family_is_replaced) {
    static const char *const family[] = {"malloc",         "free",
                                         "calloc",         "realloc",
                                         "aligned_alloc",  "posix_memalign",
                                         "memalign",       "valloc",
                                         "pvalloc",        "malloc_usable_size",
                                         "free_sized",     "free_aligned_sized",
                                         "cfree",          "malloc_trim",
                                         "mallinfo",       "mallinfo2",
                                         "malloc_stats",   "malloc_info",
                                         "mallopt",        "__libc_malloc",
                                         "__libc_free",    "__libc_calloc",
                                         "__libc_realloc", "__libc_memalign",
                                         "__libc_valloc",  "__libc_pvalloc"};
    for (size_t i = 0; i < COUNT_OF(family); i++)
        if (!is_defined_in(family[i], "/libebbmalloc.so"))
            FAIL("%s is not ours", family[i]);
}

CASE(reallocarray_and_strdup_stay_in_libc_and_use_the_heap) {
    const char *const libc = ON_MUSL ? "/ld-musl-" : "/libc.so";
    REQUIRE(is_defined_in("reallocarray", libc) && is_defined_in("strdup", libc));
    char *const text = require_block(strdup("text"), 5, 16);
    REQUIRE(strcmp(require_block(reallocarray(text, 1000, 100), 100000, 16), "text") == 0);
}

static int match_name(struct dl_phdr_info *info, size_t size, void *context) {
    struct dl_phdr_info *const wanted = context;
    (void)size;
    if (!strstr(info->dlpi_name, wanted->dlpi_name))
        return 0;
    *wanted = *info;
    return 1;
}

static bool is_loaded(const char *name) {
    return dl_iterate_phdr(match_name, &(struct dl_phdr_info){.dlpi_name = name});
}

CASE(a_c_program_loads_no_cxx_runtime_and_no_rcu_flavour) {
    use_every_path();
    REQUIRE(is_loaded("/libebbmalloc.so"));
    REQUIRE(!is_loaded("/libstdc++") && !is_loaded("/libc++"));
    REQUIRE(!is_loaded("/liburcu.so") && !is_loaded("/liburcu-bp") && !is_loaded("/liburcu-mb") &&
            !is_loaded("/liburcu-memb") && !is_loaded("/liburcu-qsbr"));
}

CASE(thread_local_storage_is_static_and_at_most_64_bytes) {
    struct dl_phdr_info heap = {.dlpi_name = "/libebbmalloc.so"};
    REQUIRE(dl_iterate_phdr(match_name, &heap));
    size_t tls_bytes = 0;
    const ElfW(Dyn) *dynamic = NULL;
    for (const ElfW(Phdr) *at = heap.dlpi_phdr; at < heap.dlpi_phdr + heap.dlpi_phnum; at++) {
        if (at->p_type == PT_TLS)
            tls_bytes = at->p_memsz;
        if (at->p_type == PT_DYNAMIC)
            dynamic = (const void *)(heap.dlpi_addr + at->p_vaddr);
    }
    REQUIRE(tls_bytes > 0 && dynamic);
    REQUIRE_AT_MOST(tls_bytes, 64);

    const char *names = NULL;
    size_t names_bytes = 0;
    for (; dynamic->d_tag != DT_NULL; dynamic++) {
        /* Only glibc relocates the table. */
        if (dynamic->d_tag == DT_STRTAB)
            names = (const char *)(dynamic->d_un.d_ptr + (ON_MUSL ? heap.dlpi_addr : 0));
        if (dynamic->d_tag == DT_STRSZ)
            names_bytes = dynamic->d_un.d_val;
    }
    REQUIRE(memmem(names, names_bytes, "ebb_malloc", strlen("ebb_malloc")));
    REQUIRE(!memmem(names, names_bytes, "__tls_get_addr", strlen("__tls_get_addr")));
}

static void hold_the_streams(size_t member) {
    (void)member;
    flockfile(stdout);
    flockfile(stderr);
    crew_sleep();
    funlockfile(stderr);
    funlockfile(stdout);
}

CASE(the_heap_works_while_another_thread_holds_the_standard_streams) {
    crew_start(1, hold_the_streams);
    crew_await_sleepers();
    run_on_thread(use_every_path);
    crew_stop();
}

CASE_WITH(a_preloaded_library_may_allocate_inside_libc_calls, .variants = 4) {
    skip_if_emulated("LD_PRELOAD would apply to the emulator");
    setenv("LD_PRELOAD", variant % 2 ? HEAP_PATH ":" NOSY_PATH : NOSY_PATH ":" HEAP_PATH, 1);
    start_with_options(variant / 2 ? "background=on,soft_limit=50%" : "");
    REQUIRE(is_defined_in("mmap", NOSY_PATH) && is_defined_in("malloc", "/libebbmalloc.so"));
    const size_t *const allocations = dlsym(RTLD_DEFAULT, "nosy_allocations");
    REQUIRE(allocations && *allocations > 0);
    run_on_thread(use_every_path);
    require_success_of(start_child(use_every_path));
}

#ifdef CXX_PLUGIN_PATH
/* libstdc++ arrives after the heap has been linked, and perhaps outside the global scope. */
CASE_WITH(new_throws_in_a_cxx_plugin_of_a_c_program, .variants = 2) {
    void *const plugin = dlopen(CXX_PLUGIN_PATH, RTLD_NOW | (variant ? RTLD_GLOBAL : RTLD_LOCAL));
    REQUIRE(plugin);
    void *(*allocate)(size_t, int *) = NULL;
    *(void **)&allocate = dlsym(plugin, "new_or_null");
    int handler_calls = 0;
    require_block(allocate(100, &handler_calls), 100, 16);
    REQUIRE_EQUAL(handler_calls, 0);
    REQUIRE(allocate(PTRDIFF_MAX, &handler_calls) == NULL);
    REQUIRE_EQUAL(handler_calls, 1);
    bool (*fails_cleanly)(size_t) = NULL;
    *(void **)&fails_cleanly = dlsym(plugin, "nothrow_new_fails_cleanly");
    REQUIRE(fails_cleanly(PTRDIFF_MAX));
}
#endif
