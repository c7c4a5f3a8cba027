/* The variables through which a command gets the library and its settings. */
#ifndef EBB_RUN_ENVIRONMENT_H
#define EBB_RUN_ENVIRONMENT_H

#include <stdbool.h>

/* Puts a library at the front of LD_PRELOAD, or gives up. `library` is absolute or relative to
 * the folder that holds this program. */
void preload(const char *library);

/* The same for the build of that library with the other C library. False if none is installed. */
bool preload_other_build(const char *library);

/* Each of these appends to EBB_OPTIONS, where later settings win, and gives up on a bad one. */
void add_settings(const char *text);
void add_setting(const char *name, const char *value);
void add_profile_setting(const char *file);
void add_control_setting(const char *folder); /* NULL for the default one */

#endif
