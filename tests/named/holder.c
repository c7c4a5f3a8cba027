/* Keeps a heap for each argument, with a block of 1 KiB more than the last, until its input ends.
 */
#include <ebbmalloc.h>
#include <stdio.h>

int main(int count, char **words) {
    if (!ebb_profile_start(1))
        return 1;
    for (int i = 1; i < count; i++) {
        ebb_heap *const heap = ebb_heap_create(words[i], "limit=8M");
        for (int blocks = 0; blocks < i; blocks++)
            if (!heap || !ebb_heap_malloc(heap, 1024))
                return 1;
    }
    return puts("ready") == EOF || fflush(stdout) != 0 || getchar() != EOF;
}
