#include "report/symbols.h"

#include <elf.h>
#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "base/bits.h"
#include "os/kernel.h"

static long mapped_bytes(size_t file_bytes) {
    return (long)align_up(file_bytes, ebb_kernel_page_size());
}

static void map_file(struct symbols *symbols, const char *path) {
    const long fd = ebb_kernel_call(SYS_openat, AT_FDCWD, (long)path,
                                    O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY, 0, 0, 0);
    if (fd < 0)
        return;
    struct stat status = {0};
    ebb_kernel_call(SYS_fstat, fd, (long)&status, 0, 0, 0, 0);
    const long address = S_ISREG(status.st_mode)
                             ? ebb_kernel_call(SYS_mmap, 0, mapped_bytes((size_t)status.st_size),
                                               PROT_READ, MAP_PRIVATE, fd, 0)
                             : -1;
    ebb_kernel_call(SYS_close, fd, 0, 0, 0, 0, 0);
    if (address > 0) {
        symbols->file = (const char *)address;
        symbols->file_bytes = (size_t)status.st_size;
    }
}

/* NULL unless the range lies within the file. */
static const char *part(const struct symbols *symbols, uint64_t offset, uint64_t size) {
    return symbols->file && offset <= symbols->file_bytes && size <= symbols->file_bytes - offset
               ? symbols->file + offset
               : NULL;
}

static bool copy_part(const struct symbols *symbols, uint64_t offset, void *to, size_t size) {
    const char *const from = part(symbols, offset, size);
    if (from)
        memcpy(to, from, size);
    return from != NULL;
}

static bool read_section(const struct symbols *symbols, const Elf64_Ehdr *header, uint32_t index,
                         Elf64_Shdr *section) {
    return index < header->e_shnum &&
           copy_part(symbols, header->e_shoff + index * sizeof *section, section, sizeof *section);
}

static bool use_table(struct symbols *symbols, const Elf64_Ehdr *header, uint32_t type) {
    Elf64_Shdr table;
    Elf64_Shdr names;
    for (uint32_t i = 0; read_section(symbols, header, i, &table); i++) {
        if (table.sh_type != type || !read_section(symbols, header, table.sh_link, &names))
            continue;
        symbols->table = part(symbols, table.sh_offset, table.sh_size);
        symbols->names = part(symbols, names.sh_offset, names.sh_size);
        if (!symbols->table || !symbols->names || names.sh_size == 0 ||
            symbols->names[names.sh_size - 1] != '\0')
            return false;
        symbols->names_bytes = names.sh_size;
        symbols->remaining = table.sh_size / sizeof(Elf64_Sym);
        return true;
    }
    return false;
}

static bool is_loaded_build(const struct symbols *symbols, const struct image *image) {
    const char *const id = part(symbols, image->build_id_offset, image->build_id_bytes);
    return image->build_id_bytes == 0 ||
           (id && memcmp(id, image->build_id, image->build_id_bytes) == 0);
}

struct symbols ebb_symbols_open(const struct module *module) {
    struct symbols symbols = {.bias = module->image.bias};
    map_file(&symbols, module->path);
    Elf64_Ehdr header;
    if (!copy_part(&symbols, 0, &header, sizeof header) ||
        memcmp(header.e_ident, ELFMAG, SELFMAG) != 0 || header.e_ident[EI_CLASS] != ELFCLASS64 ||
        !is_loaded_build(&symbols, &module->image))
        return symbols;
    /* A stripped file still lists the functions that it exports. */
    if (!use_table(&symbols, &header, SHT_SYMTAB))
        use_table(&symbols, &header, SHT_DYNSYM);
    return symbols;
}

bool ebb_symbols_next(struct symbols *symbols, struct function *function) {
    while (symbols->remaining > 0) {
        Elf64_Sym symbol;
        memcpy(&symbol, symbols->table + --symbols->remaining * sizeof symbol, sizeof symbol);
        if (ELF64_ST_TYPE(symbol.st_info) == STT_FUNC && symbol.st_shndx != SHN_UNDEF &&
            symbol.st_name < symbols->names_bytes) {
            *function = (struct function){.name = symbols->names + symbol.st_name,
                                          .start = symbols->bias + symbol.st_value,
                                          .size = symbol.st_size};
            return true;
        }
    }
    return false;
}

void ebb_symbols_close(const struct symbols *symbols) {
    if (symbols->file)
        ebb_kernel_call(SYS_munmap, (long)symbols->file, mapped_bytes(symbols->file_bytes), 0, 0, 0,
                        0);
}
