#include "inspect.h"

#include <fcntl.h>
#include <link.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "message.h"

/* The kernel's limits on a "#!" line and on interpreters that are scripts themselves. */
#define SCRIPT_LINE_BYTES 256
#define SCRIPT_DEPTH 5

/* This program's own header, from the linker. The library was built for the same machine. */
extern const ElfW(Ehdr) __ehdr_start;

struct image {
    const char *bytes;
    size_t size;
};

/* Copies entry `index` of the table at `offset`. The file may be damaged, so nothing in it is
 * trusted to be in range or aligned. */
static bool read_entry(struct image image, uint64_t offset, uint64_t index, void *entry,
                       size_t size) {
    if (offset > image.size || index >= (image.size - offset) / size)
        return false;
    memcpy(entry, image.bytes + offset + index * size, size);
    return true;
}

static bool is_named(struct image image, const ElfW(Shdr) * names, const ElfW(Sym) * symbol,
                     const char *name) {
    const uint64_t offset = names->sh_offset + symbol->st_name;
    const size_t size = strlen(name) + 1;
    return offset < image.size && size <= image.size - offset &&
           memcmp(image.bytes + offset, name, size) == 0;
}

/* Returns `found` if they show nothing worse. */
static enum obstacle inspect_symbols(struct image image, const ElfW(Shdr) * table,
                                     const ElfW(Shdr) * names, enum obstacle found) {
    static const char *const runtimes[] = {"__asan_init", "__hwasan_init", "__lsan_init",
                                           "__msan_init", "__tsan_init"};
    ElfW(Sym) symbol;
    for (uint64_t i = 0; i < table->sh_size / sizeof symbol &&
                         read_entry(image, table->sh_offset, i, &symbol, sizeof symbol);
         i++) {
        for (size_t r = 0; r < sizeof runtimes / sizeof *runtimes; r++)
            if (is_named(image, names, &symbol, runtimes[r]))
                return OBSTACLE_SANITIZER;
        if (symbol.st_shndx != SHN_UNDEF && is_named(image, names, &symbol, "malloc"))
            found = OBSTACLE_OWN_MALLOC;
    }
    return found;
}

static enum obstacle inspect_loader(struct image image, const ElfW(Ehdr) * header) {
    static const char musl[] = "/ld-musl-";
    ElfW(Phdr) segment;
    for (uint32_t i = 0; i < header->e_phnum; i++) {
        if (!read_entry(image, header->e_phoff, i, &segment, sizeof segment))
            return OBSTACLE_NONE;
        if (segment.p_type != PT_INTERP)
            continue;
        if (segment.p_offset > image.size || segment.p_filesz > image.size - segment.p_offset)
            return OBSTACLE_NONE;
        const bool is_musl =
            memmem(image.bytes + segment.p_offset, segment.p_filesz, musl, sizeof musl - 1);
        return strcmp(is_musl ? "musl" : "glibc", OTHER_LIBC) == 0 ? OBSTACLE_OTHER_LIBC
                                                                   : OBSTACLE_NONE;
    }
    return OBSTACLE_STATIC;
}

static enum obstacle inspect_elf(struct image image) {
    ElfW(Ehdr) header;
    if (!read_entry(image, 0, 0, &header, sizeof header) ||
        memcmp(header.e_ident, ELFMAG, SELFMAG) != 0)
        return OBSTACLE_NONE;
    if (header.e_ident[EI_CLASS] != __ehdr_start.e_ident[EI_CLASS] ||
        header.e_machine != __ehdr_start.e_machine)
        return OBSTACLE_FOREIGN;
    const enum obstacle of_loader = inspect_loader(image, &header);
    if (of_loader == OBSTACLE_STATIC)
        return of_loader;
    ElfW(Shdr) table;
    ElfW(Shdr) names;
    for (uint32_t i = 0; i < header.e_shnum; i++)
        if (read_entry(image, header.e_shoff, i, &table, sizeof table) &&
            table.sh_type == SHT_DYNSYM &&
            read_entry(image, header.e_shoff, table.sh_link, &names, sizeof names))
            return inspect_symbols(image, &table, &names, of_loader);
    return of_loader;
}

/* Whether the kernel would have the loader run the file in secure mode. */
static bool gains_privilege(const char *path) {
    struct stat file;
    struct statvfs mount;
    if (stat(path, &file) != 0 || (statvfs(path, &mount) == 0 && (mount.f_flag & ST_NOSUID)))
        return false;
    if (getuid() != 0 && getxattr(path, "security.capability", NULL, 0) > 0)
        return true;
    if (prctl(PR_GET_NO_NEW_PRIVS, 0, 0, 0, 0) == 1)
        return false;
    return ((file.st_mode & S_ISUID) && file.st_uid != getuid()) ||
           ((file.st_mode & S_ISGID) && (file.st_mode & S_IXGRP) && file.st_gid != getgid());
}

/* The image is empty if the file can't be read. */
static struct image map_file(const char *path) {
    struct image image = {NULL, 0};
    /* Without O_NONBLOCK, a FIFO would keep this waiting for a writer. */
    const int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd < 0)
        return image;
    struct stat file;
    if (fstat(fd, &file) == 0 && S_ISREG(file.st_mode)) {
        const void *const bytes = mmap(NULL, (size_t)file.st_size, PROT_READ, MAP_PRIVATE, fd, 0);
        if (bytes != MAP_FAILED)
            image = (struct image){bytes, (size_t)file.st_size};
    }
    close(fd);
    return image;
}

/* Returns a new string, or NULL if the image is no script. */
static char *interpreter_of(struct image image) {
    if (image.size < 2 || memcmp(image.bytes, "#!", 2) != 0)
        return NULL;
    char line[SCRIPT_LINE_BYTES + 1] = {0};
    memcpy(line, image.bytes, image.size < SCRIPT_LINE_BYTES ? image.size : SCRIPT_LINE_BYTES);
    const char *const start = line + 2 + strspn(line + 2, " \t");
    return format_string("%.*s", (int)strcspn(start, " \t\n"), start);
}

/* Returns a new string, or NULL if there is no such command. */
static char *find_command(const char *command) {
    if (strchr(command, '/'))
        return format_string("%s", command);
    const char *const search = getenv("PATH");
    for (const char *folder = search ? search : "/bin:/usr/bin";; folder++) {
        const int length = (int)strcspn(folder, ":");
        char *const path = format_string("%.*s%s%s", length, folder, length ? "/" : "", command);
        struct stat file;
        if (stat(path, &file) == 0 && S_ISREG(file.st_mode) && access(path, X_OK) == 0)
            return path;
        free(path);
        folder += length;
        if (!*folder)
            return NULL;
    }
}

enum obstacle inspect(const char *command) {
    enum obstacle found = OBSTACLE_NONE;
    char *path = find_command(command);
    for (uint32_t depth = 0; path && depth <= SCRIPT_DEPTH; depth++) {
        const struct image image = map_file(path);
        char *const interpreter = interpreter_of(image);
        if (!interpreter)
            found = gains_privilege(path) ? OBSTACLE_PRIVILEGED : inspect_elf(image);
        if (image.bytes)
            munmap((void *)(uintptr_t)image.bytes, image.size);
        free(path);
        path = interpreter;
    }
    free(path);
    return found;
}
