#include "base/text.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/bits.h"

static void flush(struct text *text) {
    const int saved_errno = errno;
    for (size_t done = 0; done < text->used && !text->error;) {
        const long written = syscall(SYS_write, text->fd, text->buffer + done, text->used - done);
        if (written > 0)
            done += (size_t)written;
        else if (written == 0 || errno != EINTR)
            text->error = written == 0 ? EIO : errno;
    }
    text->used = 0;
    errno = saved_errno;
}

void ebb_text_put(struct text *text, const void *bytes, size_t count) {
    const char *from = bytes;
    text->length += count;
    while (count > 0) {
        if (text->used == text->capacity) {
            if (text->fd < 0)
                return;
            flush(text);
        }
        const size_t part = min_size(count, text->capacity - text->used);
        memcpy(text->buffer + text->used, from, part);
        text->used += part;
        from += part;
        count -= part;
    }
}

bool ebb_text_finish(struct text *text) {
    if (text->fd >= 0)
        flush(text);
    else if (text->capacity > 0)
        text->buffer[min_size(text->used, text->capacity - 1)] = '\0';
    return !text->error;
}

struct field {
    size_t width;
    char fill;
    bool left;
};

static void put_field(struct text *text, struct field field, const char *bytes, size_t count) {
    if (field.left)
        ebb_text_put(text, bytes, count);
    for (size_t i = count; i < field.width; i++)
        ebb_text_put(text, &field.fill, 1);
    if (!field.left)
        ebb_text_put(text, bytes, count);
}

static void put_number(struct text *text, struct field field, const char *prefix, uint64_t value,
                       uint32_t base) {
    char digits[24];
    size_t first = sizeof digits;
    do {
        digits[--first] = "0123456789abcdef"[value % base];
        value /= base;
    } while (value > 0);
    for (size_t i = strlen(prefix); i > 0; i--)
        digits[--first] = prefix[i - 1];
    put_field(text, field, digits + first, sizeof digits - first);
}

void ebb_text_vformat(struct text *text, const char *format, va_list arguments) {
    for (const char *at = format; *at; at++) {
        if (*at != '%') {
            ebb_text_put(text, at, 1);
            continue;
        }
        at++;
        struct field field = {.fill = *at == '0' ? '0' : ' ', .left = *at == '-'};
        at += field.left || field.fill == '0';
        if (*at == '*') {
            field.width = (size_t)va_arg(arguments, int);
            at++;
        }
        for (; *at >= '0' && *at <= '9'; at++)
            field.width = field.width * 10 + (size_t)(*at - '0');
        size_t precision = PTRDIFF_MAX;
        if (at[0] == '.' && at[1] == '*') {
            precision = (size_t)va_arg(arguments, int);
            at += 2;
        }
        const bool wide = *at == 'l' || *at == 'z';
        at += wide;
        if (*at == 's') {
            const char *const string = va_arg(arguments, const char *);
            put_field(text, field, string, strnlen(string, precision));
        } else if (*at == 'c') {
            const char letter = (char)va_arg(arguments, int);
            put_field(text, field, &letter, 1);
        } else if (*at == 'p') {
            put_number(text, field, "0x", (uintptr_t)va_arg(arguments, void *), 16);
        } else if (*at == 'd') {
            const int64_t value = wide ? va_arg(arguments, long) : (long)va_arg(arguments, int);
            put_number(text, field, value < 0 ? "-" : "",
                       value < 0 ? -(uint64_t)value : (uint64_t)value, 10);
        } else if (*at == 'u' || *at == 'x') {
            const uint64_t value =
                wide ? va_arg(arguments, unsigned long) : (uint64_t)va_arg(arguments, unsigned);
            put_number(text, field, "", value, *at == 'x' ? 16 : 10);
        } else {
            ebb_text_put(text, at, 1);
        }
    }
}

void ebb_text_format(struct text *text, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    ebb_text_vformat(text, format, arguments);
    va_end(arguments);
}

void ebb_text_put_visibly(struct text *text, const char *bytes, size_t count, size_t most) {
    const size_t before = text->length;
    for (; count > 0 && text->length - before < most; bytes++, count--) {
        if (*bytes >= ' ' && *bytes <= '~')
            ebb_text_put(text, bytes, 1);
        else
            ebb_text_format(text, "\\x%02x", (uint8_t)*bytes);
    }
    if (count > 0)
        ebb_text_format(text, "...");
}

void ebb_text_put_size(struct text *text, uint64_t bytes, int width) {
    const char *prefix = "KMGTPE";
    uint64_t unit = KIB;
    for (; bytes / unit >= KIB; prefix++)
        unit *= KIB;
    const uint64_t tenths = bytes / unit * 10 + (bytes % unit * 10 + unit / 2) / unit;
    ebb_text_format(text, "%*" PRIu64 ".%" PRIu64 " %ciB", width > 2 ? width - 2 : 0, tenths / 10,
                    tenths % 10, *prefix);
}
