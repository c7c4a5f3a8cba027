#include "sources.h"

#include <dwarf.h>
#include <elfutils/libdwfl.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "names.h"
#include "table.h"

#define MAX_ID_BYTES 64
#define MAX_SCOPES 128

/* Each is opened once, and stays open. */
static struct table known;
static struct binary {
    Dwfl *session;
    Dwfl_Module *module; /* NULL if it is missing, or another build */
} * binaries;

static char root[32];

void sources_prefer_root_of(pid_t pid) {
    snprintf(root, sizeof root, "/proc/%d/root", pid);
}

static bool has_build_id(Dwfl_Module *module, const char *wanted) {
    const unsigned char *bytes = NULL;
    char found[2 * MAX_ID_BYTES + 1] = "";
    const int count = dwfl_module_build_id(module, &bytes, &(GElf_Addr){0});
    for (int i = 0; i < count && i < MAX_ID_BYTES; i++)
        snprintf(found + 2 * i, 3, "%02x", bytes[i]);
    return strcmp(found, wanted) == 0;
}

static struct binary open_binary(const char *prefix, const struct site *site) {
    /* This way of finding debug files asks no server. */
    static const Dwfl_Callbacks callbacks = {.find_debuginfo = dwfl_build_id_find_debuginfo};
    char path[PATH_MAX + sizeof root];
    struct stat status = {0};
    snprintf(path, sizeof path, "%s%s", prefix, site->binary);
    /* The profile may name anything, and merely opening a device can set it off. */
    const int fd = stat(path, &status) == 0 && S_ISREG(status.st_mode)
                       ? open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY)
                       : -1;
    if (fd < 0)
        return (struct binary){0};
    Dwfl *const session = dwfl_begin(&callbacks);
    Dwfl_Module *const module = dwfl_report_elf(session, "", path, fd, 0, true);
    if (module && dwfl_report_end(session, NULL, NULL) == 0 && has_build_id(module, site->build_id))
        return (struct binary){session, module};
    if (!module)
        close(fd);
    dwfl_end(session);
    return (struct binary){0};
}

/* NULL if the binary is not to be had. */
static Dwfl_Module *locate(const struct site *site, Dwarf_Addr *address) {
    char key[PATH_MAX + 2 * MAX_ID_BYTES];
    snprintf(key, sizeof key, "%s %s", site->build_id, site->binary);
    const size_t count = known.count;
    const size_t number = table_number(&known, key, strlen(key));
    if (number == count) {
        binaries = with_room(binaries, count, sizeof *binaries);
        binaries[number] = open_binary(root, site);
        if (!binaries[number].module && root[0])
            binaries[number] = open_binary("", site);
    }
    Dwfl_Module *const module = binaries[number].module;
    Dwarf_Addr bias = 0;
    Elf *const elf = module ? dwfl_module_getelf(module, &bias) : NULL;
    GElf_Phdr part;
    for (int i = 0; elf && gelf_getphdr(elf, i, &part); i++) {
        if (part.p_type == PT_LOAD && site->offset - part.p_offset < part.p_filesz) {
            *address = site->offset - part.p_offset + part.p_vaddr + bias;
            return module;
        }
    }
    return NULL;
}

const char *symbol_at(const struct site *site) {
    Dwarf_Addr address = 0;
    Dwfl_Module *const module = locate(site, &address);
    GElf_Off offset = 0;
    GElf_Sym symbol = {0};
    const char *const name =
        module ? dwfl_module_addrinfo(module, address, &offset, &symbol, NULL, NULL, NULL) : NULL;
    return name && offset < symbol.st_size ? name : "";
}

/* By a search, since clang leaves out the index of addresses. */
static Dwarf_Die *find_unit(Dwfl_Module *module, Dwarf_Addr *address) {
    Dwarf_Addr bias = 0;
    Dwarf_Die *unit = NULL;
    do
        unit = dwfl_module_nextcu(module, unit, &bias);
    while (unit && dwarf_haspc(unit, *address - bias) <= 0);
    *address -= bias;
    return unit;
}

/* Stores the scopes below scopes[0] that hold the address, outermost first, and returns how many
 * places are then in use. libdw's own search misses functions that lie in namespaces. */
static size_t find_scopes(Dwarf_Die scopes[MAX_SCOPES], Dwarf_Addr address) {
    size_t found = 1;
    size_t depth = 1;
    bool has_next = dwarf_child(scopes, scopes + 1) == 0;
    while (has_next || depth > found) {
        Dwarf_Die *const scope = &scopes[has_next ? depth : --depth];
        const int tag = dwarf_tag(scope);
        const bool holds = has_next && dwarf_haspc(scope, address) > 0;
        const bool may_hold = has_next && found == 1 && tag == DW_TAG_namespace;
        found = holds ? depth + 1 : found;
        if ((holds || may_hold) && depth + 1 < MAX_SCOPES && dwarf_child(scope, scope + 1) == 0)
            depth++;
        else
            has_next = !holds && dwarf_siblingof(scope, scope) == 0;
    }
    return found;
}

static Dwarf_Word number_of(Dwarf_Die *scope, unsigned name) {
    Dwarf_Word number = 0;
    dwarf_formudata(dwarf_attr(scope, name, &(Dwarf_Attribute){0}), &number);
    return number;
}

static bool is_system_file(const char *file) {
    return strstr(file, "/include/c++/") || strstr(file, "/rustc/") == file ||
           strstr(file, "/rustlib/") || strstr(file, "/rust/deps/") == file ||
           strstr(file, "/usr/include/") == file;
}

void put_source_line(struct text *text, const struct site *site) {
    Dwarf_Addr address = 0;
    Dwfl_Module *const module = locate(site, &address);
    Dwarf_Die *const unit = module ? find_unit(module, &address) : NULL;
    Dwarf_Line *const row = unit ? dwarf_getsrc_die(unit, address) : NULL;
    Dwarf_Files *files = NULL;
    int line = 0;
    if (!row || dwarf_lineno(row, &line) != 0 || dwarf_getsrcfiles(unit, &files, NULL) != 0)
        return;
    const char *file = dwarf_linesrc(row, NULL, NULL);
    const char *inlined = NULL;
    Dwarf_Die scopes[MAX_SCOPES] = {*unit};
    /* Outwards, until the line is one of the program's own. */
    for (size_t i = find_scopes(scopes, address); i-- > 0 && file && !inlined;) {
        if (dwarf_tag(&scopes[i]) != DW_TAG_inlined_subroutine)
            continue;
        const char *const name = dwarf_diename(&scopes[i]);
        if (name && !is_system_file(file) && !is_wrapper(name)) {
            inlined = name;
        } else {
            file = dwarf_filesrc(files, number_of(&scopes[i], DW_AT_call_file), NULL, NULL);
            line = (int)number_of(&scopes[i], DW_AT_call_line);
        }
    }
    if (file && line > 0)
        ebb_text_format(text, "%s:%d%s%s", basename(file), line, inlined ? " in " : "",
                        inlined ? inlined : "");
}
