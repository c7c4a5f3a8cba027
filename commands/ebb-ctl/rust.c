/* Rust's two ways of mangling: the legacy one, which looks like C++'s, and v0. Generic arguments
 * and hashes are left out. A name outside ASCII stays in Punycode. */
#include <stdlib.h>
#include <string.h>

#include "base/bits.h"
#include "names.h"

#define DIGITS "0123456789"
#define HASH_DIGITS 16

/* References to earlier parts let a short symbol unfold without end. */
#define MAX_STEPS 2000
#define MAX_DEPTH 100

struct symbol {
    const char *start, *at;
    struct text *name;
    size_t muted; /* above 0 inside a part that is left out */
    size_t steps, depth;
    bool is_bad;
};

static bool take(struct symbol *symbol, char letter) {
    const bool found = *symbol->at == letter;
    symbol->at += found;
    return found;
}

static char take_any(struct symbol *symbol) {
    symbol->is_bad |= !*symbol->at;
    if (symbol->is_bad)
        return '\0';
    return *symbol->at++;
}

static void put(const struct symbol *symbol, const char *text) {
    ebb_text_put(symbol->name, text, symbol->muted ? 0 : strlen(text));
}

/* Takes a length, and returns it if that much follows. */
static size_t take_length(struct symbol *symbol, bool has_separator) {
    size_t length = 0;
    symbol->is_bad |= strspn(symbol->at, DIGITS) == 0;
    if (!take(symbol, '0'))
        for (; *symbol->at >= '0' && *symbol->at <= '9' && length < MIB; symbol->at++)
            length = length * 10 + (size_t)(*symbol->at - '0');
    if (has_separator)
        take(symbol, '_');
    symbol->is_bad |= strnlen(symbol->at, length) < length;
    return symbol->is_bad ? 0 : length;
}

/* Returns how many bytes it has used. */
static size_t put_escape(struct text *name, const char *at) {
    /* Each is a letter, and then its spelling. */
    static const char escapes[][6] = {"<$LT$", ">$GT$", "&$RF$", "*$BP$",
                                      "($LP$", ")$RP$", ",$C$",  "@$SP$"};
    for (size_t i = 0; i < COUNT_OF(escapes); i++) {
        const char *const spelling = &escapes[i][1];
        if (strncmp(at, spelling, strlen(spelling)) == 0) {
            ebb_text_put(name, escapes[i], 1);
            return strlen(spelling);
        }
    }
    if (strncmp(at, "$u", 2) == 0 && strspn(at + 2, DIGITS "abcdef") == 2 && at[4] == '$') {
        ebb_text_put(name, &(char){(char)strtol(at + 2, NULL, 16)}, 1);
        return sizeof "$u20$" - 1;
    }
    const bool is_colons = strncmp(at, "..", 2) == 0;
    ebb_text_put(name, is_colons ? "::" : at, 1U + is_colons);
    return 1U + is_colons;
}

static bool put_legacy(struct symbol *symbol) {
    for (const char *separator = ""; !symbol->is_bad; separator = "::") {
        const size_t length = take_length(symbol, false);
        const char *at = symbol->at;
        symbol->at += length;
        if (length == 1 + HASH_DIGITS && *at == 'h' &&
            strspn(at + 1, DIGITS "abcdef") == HASH_DIGITS && strcmp(symbol->at, "E") == 0)
            return true;
        put(symbol, separator);
        for (at += strncmp(at, "_$", 2) == 0; at < symbol->at;)
            at += put_escape(symbol->name, at);
    }
    return false;
}

static size_t take_base62(struct symbol *symbol) {
    static const char digits[] = DIGITS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ";
    size_t value = 0;
    if (take(symbol, '_'))
        return 0;
    while (!symbol->is_bad && !take(symbol, '_')) {
        const char *const digit = strchr(digits, take_any(symbol));
        symbol->is_bad |= !digit;
        value = value * 62 + (digit ? (size_t)(digit - digits) : 0);
    }
    return value + 1;
}

/* Skips a disambiguator, a lifetime or a binder. */
static void skip_numbered(struct symbol *symbol, char letter) {
    if (take(symbol, letter))
        take_base62(symbol);
}

static void put_identifier(struct symbol *symbol, const char *before) {
    skip_numbered(symbol, 's');
    take(symbol, 'u');
    const size_t length = take_length(symbol, true);
    put(symbol, length > 0 ? before : "");
    ebb_text_put(symbol->name, symbol->at, symbol->muted ? 0 : length);
    symbol->at += length;
}

static void skip_constant(struct symbol *symbol) {
    const char kind = take_any(symbol);
    if (kind != 'p')
        take_base62(symbol);
}

static bool has_more(struct symbol *symbol) {
    return !symbol->is_bad && !take(symbol, 'E');
}

/* NOLINTBEGIN(misc-no-recursion): the grammar nests, and MAX_DEPTH bounds it. */

/* A path or a type, whose first letters differ. */
static void put_part(struct symbol *symbol);

static void put_around(struct symbol *symbol, const char *before, const char *after) {
    put(symbol, before);
    put_part(symbol);
    put(symbol, after);
}

static void skip_part(struct symbol *symbol) {
    symbol->muted++;
    put_part(symbol);
    symbol->muted--;
}

static void skip_arguments(struct symbol *symbol) {
    while (has_more(symbol)) {
        if (take(symbol, 'L'))
            take_base62(symbol);
        else if (take(symbol, 'K'))
            skip_constant(symbol);
        else
            skip_part(symbol);
    }
}

static void put_earlier_part(struct symbol *symbol) {
    const size_t offset = take_base62(symbol);
    const char *const after = symbol->at;
    symbol->is_bad |= offset >= (size_t)(after - symbol->start);
    if (symbol->is_bad || symbol->muted)
        return;
    symbol->at = symbol->start + offset;
    put_part(symbol);
    symbol->at = after;
}

static void put_function_type(struct symbol *symbol) {
    put(symbol, "fn");
    symbol->muted++;
    skip_numbered(symbol, 'G');
    take(symbol, 'U');
    if (take(symbol, 'K') && !take(symbol, 'C'))
        put_identifier(symbol, "");
    skip_arguments(symbol);
    put_part(symbol);
    symbol->muted--;
}

static void put_trait_object(struct symbol *symbol) {
    skip_numbered(symbol, 'G');
    for (const char *before = "dyn "; has_more(symbol); before = " + ") {
        put_around(symbol, before, "");
        for (symbol->muted++; take(symbol, 'p'); put_part(symbol))
            put_identifier(symbol, "");
        symbol->muted--;
    }
    skip_numbered(symbol, 'L');
}

static void put_type(struct symbol *symbol, char tag) {
    static const char *const basic[] = {"i8",   "bool",  "char",  "f64", "str", "f32", "?",
                                        "u8",   "isize", "usize", "?",   "i32", "u32", "i128",
                                        "u128", "_",     "?",     "?",   "i16", "u16", "()",
                                        "...",  "?",     "i64",   "u64", "!"};
    if (tag >= 'a' && tag <= 'z') {
        put(symbol, basic[tag - 'a']);
    } else if (tag == 'A' || tag == 'S') {
        put_around(symbol, "[", "]");
        if (tag == 'A')
            skip_constant(symbol);
    } else if (tag == 'R' || tag == 'Q') {
        skip_numbered(symbol, 'L');
        put_around(symbol, tag == 'R' ? "&" : "&mut ", "");
    } else if (tag == 'P' || tag == 'O') {
        put_around(symbol, tag == 'P' ? "*const " : "*mut ", "");
    } else if (tag == 'T') {
        put(symbol, "(");
        for (const char *before = ""; has_more(symbol); before = ", ")
            put_around(symbol, before, "");
        put(symbol, ")");
    } else if (tag == 'F') {
        put_function_type(symbol);
    } else if (tag == 'D') {
        put_trait_object(symbol);
    } else {
        symbol->is_bad = true;
    }
}

static void put_part(struct symbol *symbol) {
    symbol->is_bad |= ++symbol->steps > MAX_STEPS || symbol->depth == MAX_DEPTH;
    const char tag = take_any(symbol);
    symbol->depth++;
    if (tag == 'C') {
        put_identifier(symbol, "");
    } else if (tag == 'N') {
        const char space = take_any(symbol);
        put_around(symbol, "", space == 'C' ? "::{closure}" : "");
        put_identifier(symbol, "::");
    } else if (tag == 'M' || tag == 'X' || tag == 'Y') {
        if (tag != 'Y') {
            skip_numbered(symbol, 's');
            skip_part(symbol);
        }
        put_around(symbol, "<", tag == 'M' ? ">" : "");
        if (tag != 'M')
            put_around(symbol, " as ", ">");
    } else if (tag == 'I') {
        put_part(symbol);
        skip_arguments(symbol);
    } else if (tag == 'B') {
        put_earlier_part(symbol);
    } else {
        put_type(symbol, tag);
    }
    symbol->depth--;
}

/* NOLINTEND(misc-no-recursion) */

bool put_rust_name(struct text *name, const char *symbol) {
    if (strncmp(symbol, "_ZN", 3) == 0)
        return put_legacy(&(struct symbol){.at = symbol + 3, .name = name});
    if (strncmp(symbol, "_R", 2) != 0 || !symbol[2] || !strchr("INMXY", symbol[2]))
        return false;
    struct symbol reading = {.start = symbol + 2, .at = symbol + 2, .name = name};
    put_part(&reading);
    return !reading.is_bad;
}
