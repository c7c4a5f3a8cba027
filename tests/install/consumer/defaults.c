/* Has its options compiled in. It is both C and C++. */
#include <ebbmalloc.h>

const char ebb_default_options[] = "decay=7s,shards=5,stats=json";

int main(void) {
    return 0;
}
