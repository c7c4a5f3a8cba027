/* The sampling heap profiler, as the allocation paths see it.
 *
 * While it is on, the api layer counts down the bytes that each thread allocates, and keeps each
 * sampled block's struct sample until the block is freed.
 */
#ifndef EBB_REPORT_PROFILE_H
#define EBB_REPORT_PROFILE_H

#include "base/text.h"

/* What one sampled block stands for. */
struct sample;

/* Sets the mean bytes between samples; 0 stops sampling. */
void ebb_profiler_set_rate(size_t rate);
size_t ebb_profiler_rate(void);

/* Draws the bytes until a thread's next sample; at least 1. */
uint64_t ebb_profiler_next_gap(uint64_t *random_state);

/* Records the calling stack from the frame that `caller`, a return address, leads into. Hold no
 * lock. The unwinder may allocate, so the caller takes no further sample until this returns.
 * `heap` names the block's heap in at most 63 bytes, which are copied, or is NULL for the default
 * one. Gives NULL if there is no memory for the record. */
struct sample *ebb_profiler_record(size_t size, const void *caller, const char *heap);

/* The sampled block was freed. Hold no lock. */
void ebb_profiler_forget(struct sample *sample);

/* Writes a profile; on failure prints one line and returns the error number, else 0. */
int ebb_profiler_write(const char *path);

/* Follows the settings profile, profile_rate and profile_signal after they may have changed: sets
 * the rate if `profile` was just switched on or off, remembers the path, installs the handler.
 * The caller holds the RANK_OPTIONS lock. */
void ebb_profiler_apply_options(void);

/* These write the profile that `profile` asks for, if any. The second is for a thread that cannot
 * reach standard error. */
void ebb_profiler_at_exit(void);
void ebb_profiler_at_interval(void);

/* Puts a profile into a buffer, for someone else: it does not tell where the code was loaded. */
void ebb_profiler_encode(struct text *output);

/* For fork: takes and drops the RANK_PROFILE lock. */
void ebb_profiler_lock(void);
void ebb_profiler_unlock(bool in_child);

#endif
