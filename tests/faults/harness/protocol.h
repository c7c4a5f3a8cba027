/* What the runner and the scenario programs agree on. */
#ifndef FAULTS_PROTOCOL_H
#define FAULTS_PROTOCOL_H

#include <stdbool.h>
#include <stdint.h>

#define SKIP_STATUS 77
#define SEED_VARIABLE "EBB_TEST_SEED"
/* Options for every case, before any that the case itself gives. */
#define OPTIONS_VARIABLE "EBB_TEST_OPTIONS"

/* Starts a line of standard output whose rest is a report that the case must abort with. */
#define EXPECT_PREFIX "expect "

uint64_t chosen_seed(void);

/* Whether meson runs this build's programs through an exe wrapper. */
bool is_emulated(void);

/* Like execv for a program of this build, through the wrapper if there is one. */
void exec_built(const char *const *arguments);

#endif
