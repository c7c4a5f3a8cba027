/* The control thread, which serves the socket and writes profiles at an interval. It exists only
 * while the settings ask for one of those, and then in every child of fork as well. */
#ifndef EBB_CONTROL_SERVICE_H
#define EBB_CONTROL_SERVICE_H

#include "base/build.h"

/* Once, when the library is loaded; there is no thread before. `apply` puts the settings that a
 * client sends into force, in every layer, and returns whether all were good. */
void ebb_control_open(bool (*apply)(const char *options));

/* Starts or ends the thread after a change of settings. Complains and returns false if they cannot
 * be met. It may allocate, so hold no lock. */
bool ebb_control_apply_options(void);

#endif
