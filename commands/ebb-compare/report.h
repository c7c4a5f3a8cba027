/* The results on standard output, for people (table.c) or for programs (json.c). */
#ifndef EBB_COMPARE_REPORT_H
#define EBB_COMPARE_REPORT_H

#include "plan.h"

void print_table(const struct plan *plan);
void print_json(const struct plan *plan);

#endif
