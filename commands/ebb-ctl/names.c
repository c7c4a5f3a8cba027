#include "names.h"

#include <ctype.h>
#include <regex.h>
#include <stdlib.h>
#include <string.h>

#include "base/bits.h"
#include "demangle.h"
#include "output.h"

/* malloc and its family, under a known prefix; and the languages' own libraries. Any short prefix
 * would take in prealloc and gemalloc. */
static const char wrappers[] =
    "^operator new|"
    "^_*([xzsek]?(try)?|x[a-z]|(g|av|je|tc|mi|ebb|ngx|apr|uv|ruby|my|safe|checked|libc|gi_*libc|gi|"
    "crypto|"
    "openssl|sqlite3|pymem|pyobject|zend|lj|ck)_*(x|p|try_?|raw|mem|db)?)"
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

/* From "a::b<char>(long) const::c<int>" it keeps "a::b::c". */
static void put_cxx_name(struct text *name, const char *at) {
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

/* From "<a::B<u8> as c::D>::e::<u8>" it keeps "<a::B as c::D>::e". */
static void put_rust_name(struct text *name, const char *start) {
    size_t depth = 0; /* within arguments */
    for (const char *at = start; *at; at++) {
        if (depth > 0) {
            depth += *at == '<';
            depth -= *at == '>' && at[-1] != '-';
        } else if (prefix_length(at, "::<") && !prefix_length(at, "::<impl ")) {
            at += strlen("::");
            depth = 1;
        } else if (*at == '<' && at > start && (isalnum((uint8_t)at[-1]) || at[-1] == '_')) {
            depth = 1;
        } else {
            ebb_text_put(name, at, 1);
        }
    }
}

void put_function_name(struct text *name, const char *symbol) {
    static const char *const suffixes[] = {".cold",      ".constprop.", ".isra.", ".llvm.",
                                           ".lto_priv.", ".part.",      "@"};
    char *const plain = needed(strdup(symbol));
    for (size_t i = 0; i < COUNT_OF(suffixes) && plain[0]; i++) {
        char *const suffix = strstr(plain + 1, suffixes[i]);
        if (suffix && suffix[-1] != '.')
            *suffix = '\0';
    }
    const char *full = NULL;
    const enum language language = demangle(plain, &full);
    if (language != LANGUAGE_NONE)
        (language == LANGUAGE_RUST ? put_rust_name : put_cxx_name)(name, full);
    if (name->length == 0)
        ebb_text_put(name, plain, strlen(plain));
    free(plain);
}
