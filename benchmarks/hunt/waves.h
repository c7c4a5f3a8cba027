/* Which thread does what to which share, and when. */
#ifndef HUNT_WAVES_H
#define HUNT_WAVES_H

#include "hunt/share.h"

/* Runs all the load's waves. Threads whose life is to stay are asleep when it returns. */
void waves_run(struct share *all_shares, size_t count);

#endif
