#include "base/busy.h"

/* api/machine.h counts on the alignment. */
_Alignas(256) COLD_DATA char ebb_no_cache[12 * KIB];

THREAD_LOCAL struct cache *ebb_thread_cache = NO_CACHE;
THREAD_LOCAL bool ebb_is_busy;
