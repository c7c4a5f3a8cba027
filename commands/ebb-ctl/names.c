#include "names.h"

#include <dlfcn.h>
#include <regex.h>
#include <stdlib.h>
#include <string.h>

#include "base/bits.h"
#include "output.h"

#define MAX_SYMBOL_BYTES 4096

/* malloc and its family, under a short prefix or a known one; and the languages' own libraries. */
static const char wrappers[] =
    "^operator new|"
    "^_*([a-z]{0,4}|(g|av|je|tc|mi|ebb|ngx|apr|uv|ruby|my|safe|checked|libc|gi_*libc|gi|crypto|"
    "openssl|sqlite3|pymem|pyobject|zend)_*(x|p|try_?|raw|mem|db)?)"
    "((m|c|re|z|v)alloc|memalign|strn?dup|memdup|reallocarray)"
    "(0|x|_n|0_n|64|raw|zero|_usable|_internal|_or_die)*$|"
    "^(aligned_alloc|posix_memalign|ngx_(pn?)?alloc(_block|_large)?|apr_palloc|_*v?asprintf.*|"
    "_?sds(newlen|MakeRoomFor|new|dup|catlen))$|"
    "^(__rustc::)?__(rust|rdl|rg)_(re)?alloc|"
    "^(<([^:]* as )?)?(std|__gnu_cxx|alloc|core|hashbrown)::";

/* These parts of the libraries call the program, whose code is often inlined into them. */
static const char dispatchers[] = "^<?std::(_Function_handler|(__[a-z0-9]+::)?(__function|__invoke|"
                                  "thread|__thread_proxy)|rt::|sys.*backtrace)|ops::function";

bool is_wrapper(const char *name) {
    static regex_t patterns[2];
    static bool are_compiled;
    const int flags = REG_EXTENDED | REG_ICASE | REG_NOSUB;
    if (!are_compiled &&
        (regcomp(&patterns[0], wrappers, flags) || regcomp(&patterns[1], dispatchers, flags)))
        needed(NULL);
    are_compiled = true;
    return regexec(&patterns[0], name, 0, NULL, 0) == 0 &&
           regexec(&patterns[1], name, 0, NULL, 0) != 0;
}

/* With the demangler of the C++ library, which is there wherever C++ runs. A new string or NULL. */
static char *demangle(const char *symbol) {
    static char *(*demangler)(const char *symbol, char *buffer, size_t *length, int *status);
    static bool has_looked;
    if (!has_looked) {
        void *library = dlopen("libstdc++.so.6", RTLD_NOW);
        library = library ? library : dlopen("libc++abi.so.1", RTLD_NOW);
        if (library)
            demangler = __extension__(__typeof__(demangler)) dlsym(library, "__cxa_demangle");
        else
            warn_user("C++ names stay mangled, since libstdc++ is not installed");
    }
    has_looked = true;
    return demangler ? demangler(symbol, NULL, NULL, &(int){0}) : NULL;
}

static size_t prefix_length(const char *text, const char *prefix) {
    return strncmp(text, prefix, strlen(prefix)) == 0 ? strlen(prefix) : 0;
}

/* How much of the text is a name in which brackets and spaces are only letters. */
static size_t literal_length(const char *at) {
    const size_t word = prefix_length(at, "operator");
    if (word == 0)
        return prefix_length(at, "(anonymous namespace)");
    if (at[word] == ' ')
        return word + strcspn(at + word, "<(");
    return word + (prefix_length(at + word, "()") ? 2 : strspn(at + word, "<>=+-*/%&|^!~,[]"));
}

/* From "int *a::b<char>(long) const" it keeps "a::b". */
static void put_bare_name(struct text *name, const char *at) {
    size_t depth = 0;
    while (*at) {
        const size_t literal = literal_length(at);
        if (literal > 0) {
            ebb_text_put(name, at, depth == 0 ? literal : 0);
            at += literal;
            at += prefix_length(at, " <") ? 1 : 0;
            continue;
        }
        const char letter = *at++;
        if (strchr("<([", letter)) {
            depth++;
        } else if (strchr(">)]", letter)) {
            depth -= depth > 0;
            for (size_t skip = 1; letter == ')' && skip > 0; at += skip)
                skip = prefix_length(at, " const") + prefix_length(at, " volatile") +
                       (prefix_length(at, " &") ? 1 + strspn(at + 1, "&") : 0);
        } else if (depth == 0 && letter == ' ' && !memchr(name->buffer, '{', name->used)) {
            name->used = name->length = 0;
        } else if (depth == 0) {
            ebb_text_put(name, &letter, 1);
        }
    }
}

void put_function_name(struct text *name, const char *symbol) {
    static const char *const suffixes[] = {".cold",      ".constprop.", ".isra.", ".llvm.",
                                           ".lto_priv.", ".part.",      "@"};
    char *const plain = needed(strndup(symbol, MAX_SYMBOL_BYTES));
    for (size_t i = 0; i < COUNT_OF(suffixes) && plain[0]; i++) {
        char *const suffix = strstr(plain + 1, suffixes[i]);
        if (suffix && suffix[-1] != '.')
            *suffix = '\0';
    }
    if (!put_rust_name(name, plain)) {
        char *const full = prefix_length(plain, "_Z") ? demangle(plain) : NULL;
        name->used = name->length = 0;
        put_bare_name(name, full ? full : "");
        free(full);
    }
    if (name->length == 0)
        ebb_text_put(name, plain, strlen(plain));
    free(plain);
}
