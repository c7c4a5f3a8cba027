/* The exporter's connections. Anybody may open one and say nothing, so when there are too many, the
 * one that has been idle for longest is turned out. Any thread may call these. */
#ifndef EBB_CTL_GUESTS_H
#define EBB_CTL_GUESTS_H

#include <stdbool.h>

/* That many may be idle. Others are busy, or take a moment to close after being turned out. */
#define MAX_GUESTS 64
#define MAX_CONNECTIONS 256

struct guest;

/* The descriptor must stay open until the guest leaves. NULL, which the others take too, if there
 * are MAX_CONNECTIONS already. */
struct guest *guest_arrive(int fd);
void guest_leave(struct guest *guest);

/* One whose page is being made is not idle. */
void guest_set_busy(struct guest *guest, bool is_busy);

#endif
