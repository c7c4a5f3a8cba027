/* libFuzzer target: no bytes may crash the socket's parser, and how they are cut into pieces makes
 * no difference. What follows `set` has the fuzzer of the options. */
#include <stdlib.h>

#include "base/bits.h"
#include "base/fault.h"
#include "control/request.h"

#define REQUIRE(condition) ((condition) ? (void)0 : ebb_die("not so: %s", #condition))
#define MARK_BYTES (sizeof RELEASE_MARK - 1)

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* What the bytes must be taken for, if they have a NUL. */
static enum command meaning_of(const char *text) {
    if (strncmp(text, RELEASE_MARK, MARK_BYTES) != 0)
        return COMMAND_OTHER_RELEASE;
    text += MARK_BYTES;
    if (strcmp(text, "stats text") == 0 || strcmp(text, "stats json") == 0 ||
        strcmp(text, "stats prometheus") == 0)
        return COMMAND_STATS;
    if (strncmp(text, "set ", 4) == 0)
        return COMMAND_SET;
    if (strncmp(text, "force ", 6) == 0)
        return COMMAND_FORCE;
    if (strcmp(text, "trim") == 0)
        return COMMAND_TRIM;
    return strcmp(text, "profile") == 0 ? COMMAND_PROFILE : COMMAND_UNKNOWN;
}

static void check(const char *bytes, size_t count) {
    const struct order order = ebb_request_parse(bytes, count);
    if (memchr(bytes, '\0', min_size(count, MAX_REQUEST_BYTES)))
        REQUIRE(order.command == meaning_of(bytes));
    else
        REQUIRE(order.command == COMMAND_UNKNOWN || order.command == COMMAND_OTHER_RELEASE ||
                order.command ==
                    (count < MAX_REQUEST_BYTES ? COMMAND_UNFINISHED : COMMAND_TOO_LONG));
    REQUIRE(order.options == (order.command == COMMAND_SET     ? bytes + MARK_BYTES + 4
                              : order.command == COMMAND_FORCE ? bytes + MARK_BYTES + 6
                                                               : NULL));
    for (size_t part = 0; part < count; part += 1 + part / 8) {
        const struct order early = ebb_request_parse(bytes, part);
        REQUIRE(early.command == COMMAND_UNFINISHED ||
                (early.command == order.command && early.format == order.format));
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    if (size == 0)
        return 0;
    check((const char *)data, size);
    char *const marked = malloc(MAX_REQUEST_BYTES + MARK_BYTES + size);
    memcpy(stpcpy(marked, RELEASE_MARK), data, size);
    const size_t length = MARK_BYTES + size;
    check(marked, length);
    /* The same bytes, with their last one close to the bound. */
    const size_t count = max_size(length, MAX_REQUEST_BYTES - 2 + size % 4);
    char *const stretched = memset(malloc(count), 'x', count);
    memcpy(stretched, marked, length - 1);
    stretched[count - 1] = marked[length - 1];
    check(stretched, count);
    free(stretched);
    free(marked);
    char *const name = strndup((const char *)data, size);
    REQUIRE(pid_in_socket_name(name) == 0 || strlen(name) < sizeof SOCKET_PREFIX "-" SOCKET_SUFFIX +
                                                                MAX_PID_DIGITS + SOCKET_TAG_DIGITS);
    free(name);
    return 0;
}
