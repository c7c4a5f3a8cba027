#include "redirect.h"

#include <dlfcn.h>
#include <link.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/bits.h"

/* Not all that the heap exports: it looks up libc's own versions of the calls that it wraps. */
static const char *const family[] = {
    "malloc",          "free",
    "calloc",          "realloc",
    "aligned_alloc",   "posix_memalign",
    "memalign",        "valloc",
    "pvalloc",         "malloc_usable_size",
    "free_sized",      "free_aligned_sized",
    "cfree",           "malloc_trim",
    "mallinfo",        "mallinfo2",
    "malloc_stats",    "malloc_info",
    "mallopt",         "__libc_malloc",
    "__libc_free",     "__libc_calloc",
    "__libc_realloc",  "__libc_memalign",
    "__libc_valloc",   "__libc_pvalloc",
    "__libc_mallinfo", "__libc_mallopt",
};

struct job {
    const struct link_map *libc;
    void *targets[COUNT_OF(family)];
    bool done;
};

/* The table that the dynamic section names, or NULL. The loader has made the address absolute,
 * unless the section is read-only. */
static void *table_of(const struct link_map *image, ElfW(Sxword) tag) {
    for (const ElfW(Dyn) *entry = image->l_ld; entry->d_tag != DT_NULL; entry++) {
        const uintptr_t address = entry->d_un.d_ptr;
        if (entry->d_tag == tag)
            return (void *)(address < image->l_addr ? image->l_addr + address : address);
    }
    return NULL;
}

struct hash_table {
    uint32_t bucket_count, first_symbol, filter_words, filter_shift;
    ElfW(Addr) filter[];
};

/* Only the hash table tells how many symbols there are. A bucket holds the index of the first one
 * in its chain, and the low bit of a symbol's hash marks the last. */
static size_t count_symbols(const struct hash_table *table) {
    const uint32_t *const buckets = (const uint32_t *)(table->filter + table->filter_words);
    const uint32_t *const hashes = buckets + table->bucket_count;
    size_t last = table->first_symbol;
    for (uint32_t i = 0; i < table->bucket_count; i++)
        last = max_size(last, buckets[i]);
    while (!(hashes[last - table->first_symbol] & 1))
        last++;
    return last + 1;
}

/* The protection of the segment that holds the address, or PROT_NONE. */
static int protection_at(const struct dl_phdr_info *image, uintptr_t address) {
    for (size_t i = 0; i < image->dlpi_phnum; i++) {
        const ElfW(Phdr) *const segment = &image->dlpi_phdr[i];
        if (segment->p_type == PT_LOAD &&
            address - image->dlpi_addr - segment->p_vaddr < segment->p_memsz)
            return PROT_READ | (segment->p_flags & PF_W ? PROT_WRITE : 0) |
                   (segment->p_flags & PF_X ? PROT_EXEC : 0);
    }
    return PROT_NONE;
}

static void redirect_symbol(const struct job *job, ElfW(Sym) * symbol, const char *name) {
    for (size_t i = 0; i < COUNT_OF(family); i++) {
        if (name[0] == family[i][0] && job->targets[i] && strcmp(name, family[i]) == 0) {
            /* The loader adds libc's base, so the value may wrap. Relaxed: a lookup that races
             * with this may find either function. */
            __atomic_store_n(&symbol->st_value, (uintptr_t)job->targets[i] - job->libc->l_addr,
                             __ATOMIC_RELAXED);
            /* In case it was an indirect function, which the loader would call for the address. */
            symbol->st_info =
                (unsigned char)ELF64_ST_INFO(ELF64_ST_BIND(symbol->st_info), STT_FUNC);
        }
    }
}

/* dl_iterate_phdr holds a lock meanwhile, so no thread takes the right to write from another. */
static int redirect_if_libc(struct dl_phdr_info *image, size_t size, void *argument) {
    struct job *const job = argument;
    (void)size;
    ElfW(Sym) *const symbols = table_of(job->libc, DT_SYMTAB);
    const char *const names = table_of(job->libc, DT_STRTAB);
    const struct hash_table *const hashes = table_of(job->libc, DT_GNU_HASH);
    const int protection = protection_at(image, (uintptr_t)symbols);
    if (protection == PROT_NONE || !symbols || !names || !hashes)
        return 0;

    const size_t count = count_symbols(hashes);
    const uintptr_t start = align_down((uintptr_t)symbols, (size_t)sysconf(_SC_PAGESIZE));
    const size_t length = (uintptr_t)(symbols + count) - start;
    /* The pages may hold code as well, which must stay executable. */
    if (mprotect((void *)start, length, protection | PROT_WRITE) != 0)
        return 1;
    for (size_t i = hashes->first_symbol; i < count; i++)
        if (symbols[i].st_shndx != SHN_UNDEF)
            redirect_symbol(job, &symbols[i], names + symbols[i].st_name);
    mprotect((void *)start, length, protection);
    job->done = true;
    return 1;
}

/* What the rest of the process calls by that name: the program's own function if it holds the
 * static library. One that isn't PIE may answer with a stub that jumps by way of libc's table. */
static void *function_in_use(const char *name, void *heap) {
    void *const found = dlsym(RTLD_DEFAULT, name);
    Dl_info place;
    void *symbol = NULL;
    if (found && dladdr1(found, &place, &symbol, RTLD_DL_SYMENT) && symbol &&
        ((const ElfW(Sym) *)symbol)->st_shndx == SHN_UNDEF)
        return heap ? dlsym(heap, name) : NULL;
    return found;
}

bool redirect_allocation(void *libc, void *heap) {
    struct link_map *image = NULL;
    if (dlinfo(libc, RTLD_DI_LINKMAP, &image) != 0)
        return false;
    struct job job = {.libc = image};
    /* Looked up beforehand: dlsym takes a lock that comes before dl_iterate_phdr's. */
    for (size_t i = 0; i < COUNT_OF(family); i++)
        job.targets[i] = function_in_use(family[i], heap);
    dl_iterate_phdr(redirect_if_libc, &job);
    return job.done;
}
