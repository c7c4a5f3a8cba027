/* Says what `leaks` has found. */
#ifndef EBB_CTL_GROWTH_H
#define EBB_CTL_GROWTH_H

#include "record.h"

/* Prints the verdict. The record has MIN_LOOKS at least. */
void report_growth(const struct record *record);

#endif
