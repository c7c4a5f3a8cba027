/* Anonymous memory. Addresses and sizes are multiples of the kernel's page size. Any call may
 * fail, and a failed call leaves the memory's contents as they were. None changes errno.
 *
 * In a confined process these keep to the calls of glibc's malloc. With one thread those are only
 * mmap of writable memory, munmap and mremap.
 */
#ifndef EBB_OS_MAPPING_H
#define EBB_OS_MAPPING_H

#include "base/bits.h"

/* From now on mappings are called [anon:ebbmalloc] in /proc/PID/maps, if the kernel allows it and
 * while the process is not confined. */
void ebb_os_name_mappings(void);

/* For a process that is about to be confined, in which a range that is mapped anew would no longer
 * merge with named neighbours. The first returns whether there are names to remove. */
bool ebb_os_stop_naming(void);
void ebb_os_remove_name(void *address, size_t size);

/* Readable, writable zeros, or NULL. It counts against the kernel's overcommit limit, so a size
 * that the kernel would refuse to glibc is refused. `alignment` is a power of two, or 0. */
void *ebb_os_map(size_t size, size_t alignment);
bool ebb_os_unmap(void *address, size_t size);

/* Address space that holds no memory, even under mlockall, and stays out of core dumps. */
void *ebb_os_reserve(size_t size, size_t alignment);
/* Turns part of a reservation, in which nothing is stored, into memory as from ebb_os_map. */
bool ebb_os_commit(void *address, size_t size);
/* Turns it back into a reservation, without its contents, advice and page tables. */
void ebb_os_decommit(void *address, size_t size);

/* Resizes a mapping, moving its pages elsewhere if need be. Returns its address, or NULL. */
void *ebb_os_remap(void *address, size_t size, size_t new_size);

/* Replaces memory with new zeros that have none of its protection, locks, advice or page tables. */
bool ebb_os_renew(void *address, size_t size);

/* Gives the pages back. After true they read as zeros, unless ebb_os_purge_is_ignored. After false,
 * which locked pages cause, some may read as zeros and the rest are unchanged. */
bool ebb_os_purge(void *address, size_t size);

/* Tries it on a page of its own: some emulators and filters accept the call and do nothing. If
 * there is no memory for that page, the answer is `if_unknown`. */
bool ebb_os_purge_is_ignored(bool if_unknown);

/* Whether the kernel locks the range, which has no memory yet, as it does after mlockall. */
bool ebb_os_is_locked(void *address);

/* Asks for huge pages in the range, or forbids them. */
bool ebb_os_advise_huge(void *address, size_t size, bool huge);
void ebb_os_keep_out_of_dumps(void *address, size_t size);

/* Breaks up the huge page that an address lies on. Purging part of a whole one lowers the resident
 * set, but the kernel frees nothing until memory runs short. That is also how it goes before Linux
 * 5.4, and for a huge page that another process shares. */
void ebb_os_split_huge(void *page);

/* Makes pages resident without changing a byte, from Linux 5.14 on. */
bool ebb_os_populate(void *address, size_t size);

/* How many of these pages are resident, or SIZE_MAX if the kernel can't be asked: filters such as
 * systemd's kill for it. They are 4 KiB each, and 512 at most. Nothing is read from them. */
size_t ebb_os_count_resident(void *address, size_t pages);

#endif
