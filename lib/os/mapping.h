/* Anonymous memory. Addresses and sizes are multiples of the kernel's page size. Any call may
 * fail, and a failed call leaves the memory's contents as they were. None changes errno. */
#ifndef EBB_OS_MAPPING_H
#define EBB_OS_MAPPING_H

#include "base/build.h"

/* Linux 6.1; glibc 2.36 lacks the name. */
#define ADVICE_COLLAPSE 25

/* Readable, writable zeros, or NULL. It counts against the kernel's overcommit limit, so a size
 * that the kernel would refuse to glibc is refused. `alignment` is a power of two, or 0. */
void *ebb_os_map(size_t size, size_t alignment);

bool ebb_os_unmap(void *address, size_t size);

/* Address space that holds no memory, even under mlockall, and stays out of core dumps. */
void *ebb_os_reserve(size_t size, size_t alignment);

/* Turns part of a reservation into memory as from ebb_os_map. */
bool ebb_os_commit(void *address, size_t size);

/* Until it is committed again. If the kernel refuses, it stays writable. */
void ebb_os_make_read_only(void *address, size_t size);

/* Resizes a mapping, moving its pages elsewhere if need be. Returns its address, or NULL. */
void *ebb_os_remap(void *address, size_t size, size_t new_size);

/* Gives the pages back. After true they read as zeros. After false, which locked pages cause,
 * some may read as zeros and the rest are unchanged. */
bool ebb_os_purge(void *address, size_t size);

/* Asks for huge pages in the range, or forbids them. */
bool ebb_os_advise_huge(void *address, size_t size, bool huge);

/* Breaks up the huge page under this page. Purging part of a whole one lowers the resident set,
 * but the kernel frees nothing until memory runs short. Does nothing before Linux 5.4. */
void ebb_os_split_huge(void *page);

/* Replaces the pages of an aligned 2 MiB by one huge page. Fails before Linux 6.1. */
bool ebb_os_collapse(void *address, size_t size);

bool ebb_os_is_resident(void *page);

/* Whether a word of the program's memory is known to differ from this value. The kernel does the
 * reading, so it is safe even if the program is writing the word or has protected its page. */
bool ebb_os_word_differs(void *word, uint32_t value);

#endif
