/* Checks of the settings as a whole, where environment.h checks them one by one. */
#ifndef EBB_RUN_CHECKS_H
#define EBB_RUN_CHECKS_H

/* profile=on is good only with a control socket, which a later flag may ask for. So every list is
 * shown here before the first is added. NULL is an empty one. */
void foresee_settings(const char *text);

/* Gives up if the profile would destroy something: with the name of the file forgotten,
 * `--profile ./server args` names the program. */
void check_profile_file(void);

#endif
