/* What the slow paths do for a thread that is counted, or under the option `fill`. */
#include <string.h>

#include "api/slow.h"

/* As addresses these are invalid, and as numbers huge. */
enum { NEW_BYTE = 0xa5, FREED_BYTE = 0x5a };

void ebb_detour_allocated(void *block, size_t kept) {
    const size_t size = ebb_usable_size(block);
    ebb_own_cache->owner.allocated += size;
    if (kept < size && option_is_on(OPTION_FILL))
        memset((char *)block + kept, NEW_BYTE, size - kept);
}

void ebb_detour_freed(void *block, size_t size, bool may_fill) {
    ebb_own_cache->owner.freed += size;
    if (may_fill && option_is_on(OPTION_FILL))
        memset(block, FREED_BYTE, size);
}
