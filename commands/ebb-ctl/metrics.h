/* The figures of many processes, as one page for Prometheus. */
#ifndef EBB_CTL_METRICS_H
#define EBB_CTL_METRICS_H

#include <stdio.h>

#include "talk.h"

/* Puts each metric once, with a sample for every process, labelled with its id and name. Only
 * numbers and quoted text are a process's, so none can spoil the others' figures. */
void put_merged_metrics(FILE *stream, const struct replies *replies);

#endif
