/* Settings for other allocators, which do nothing once ebbmalloc is preloaded. */
#ifndef EBB_RUN_FOREIGN_H
#define EBB_RUN_FOREIGN_H

/* Prints a line for each one in the environment, with our nearest option. */
void point_out_foreign_settings(void);

#endif
