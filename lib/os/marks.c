#include "os/marks.h"

#include <errno.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#include "os/confinement.h"
#include "os/kernel.h"

/* Linux 6.13. A kernel that doesn't know a piece of advice has no such marks either. */
enum { ADVICE_GUARD_REMOVE = 103 };

bool ebb_os_undo_marks(void *address, size_t size) {
    static const long calls[][2] = {{SYS_mprotect, PROT_READ | PROT_WRITE},
                                    {SYS_munlock, 0},
                                    {SYS_madvise, MADV_DOFORK},
                                    {SYS_madvise, MADV_KEEPONFORK},
                                    {SYS_madvise, MADV_DODUMP},
                                    {SYS_madvise, ADVICE_GUARD_REMOVE}};
    bool is_done = !ebb_is_filtered() && ((uintptr_t)address | size) % ebb_kernel_page_size() == 0;
    for (size_t i = 0; is_done && i < COUNT_OF(calls); i++) {
        const long result =
            ebb_kernel_call(calls[i][0], (long)address, (long)size, calls[i][1], 0, 0, 0);
        is_done = result == 0 || (result == -EINVAL && calls[i][0] == SYS_madvise);
    }
    return is_done;
}
