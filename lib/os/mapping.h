/* Anonymous memory. Addresses and sizes are multiples of the kernel's page size. Any call may
 * fail, and a failed call leaves the memory's contents as they were. None changes errno. */
#ifndef EBB_OS_MAPPING_H
#define EBB_OS_MAPPING_H

#include "base/build.h"

/* Readable, writable zeros, or NULL. It counts against the kernel's overcommit limit, so a size
 * that the kernel would refuse to glibc is refused. `alignment` is a power of two, or 0. */
void *ebb_os_map(size_t size, size_t alignment);

bool ebb_os_unmap(void *address, size_t size);

/* Address space that holds no memory, even under mlockall, and stays out of core dumps. */
void *ebb_os_reserve(size_t size, size_t alignment);

/* Turns part of a reservation into memory as from ebb_os_map. */
bool ebb_os_commit(void *address, size_t size);

/* Turns it back into a reservation, without its contents, advice and page tables. */
void ebb_os_decommit(void *address, size_t size);

/* Resizes a mapping, moving its pages elsewhere if need be. Returns its address, or NULL. */
void *ebb_os_remap(void *address, size_t size, size_t new_size);

/* Undoes what a program may have done to keep pages from itself, from children or from dumps. */
void ebb_os_reset_marks(void *address, size_t size);

/* Gives the pages back. After true they read as zeros, unless ebb_os_purge_is_ignored. After false,
 * which locked pages cause, some may read as zeros and the rest are unchanged. */
bool ebb_os_purge(void *address, size_t size);

/* Tries it on a page of its own: some emulators and filters accept the call and do nothing. If
 * there is no memory for that page, the answer is `if_unknown`. */
bool ebb_os_purge_is_ignored(bool if_unknown);

/* Whether the kernel locks the range, which has no memory yet, as it does after mlockall. */
bool ebb_os_is_locked(void *address);

/* While this is on, the calls below give no advice, as glibc's malloc gives none but to purge. */
void ebb_os_withhold_advice(bool on);

/* Asks for huge pages in the range, or forbids them. */
bool ebb_os_advise_huge(void *address, size_t size, bool huge);

/* Breaks up the huge pages of which the range has a part. Purging part of a whole one lowers the
 * resident set, but the kernel frees nothing until memory runs short. Fails before Linux 5.4, and
 * does nothing to a huge page that another process shares. */
bool ebb_os_split_huge(void *address, size_t size);

/* The same from Linux 4.5 on, at a page whose contents may be lost. */
void ebb_os_split_at_hole(void *page);

/* Takes the faults that writes would, without changing a byte: pages become resident, and shared
 * ones are copied. On older kernels it does so only once in each `step` bytes. */
bool ebb_os_populate(char *address, size_t size, size_t step);

/* Whether a word of the program's memory is known not to be zero. The kernel does the reading, so
 * it is safe even if the program is writing the word or has protected its page. */
bool ebb_os_word_is_set(void *word);

/* How many of these pages have never been touched, told by the faults that reading them takes; or
 * SIZE_MAX if the kernel will not say. It stops at `enough`, since on some kernels each such read
 * makes a page resident. Unlike mincore, this is allowed to systemd's services, and unlike /proc it
 * needs no descriptor. */
size_t ebb_os_count_untouched(char *const *pages, size_t count, size_t enough);

#endif
