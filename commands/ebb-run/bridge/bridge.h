/* The bridge is the library that ebb-run preloads behind the heap. The heap replaces only the
 * calls of allocators. Each file here takes over other calls of libc's, by which a block would
 * cross between heaps. */
#ifndef EBB_RUN_BRIDGE_H
#define EBB_RUN_BRIDGE_H

#define EXPORTED __attribute__((visibility("default")))

#endif
