/* A figure at each of the looks that `leaks` takes, and what its course says. */
#ifndef EBB_CTL_SERIES_H
#define EBB_CTL_SERIES_H

#include <stdbool.h>
#include <stddef.h>

#define MAX_LOOKS 32
/* One for each eighth of the time. */
#define MIN_LOOKS 8

struct series {
    double values[MAX_LOOKS];
    size_t count;
};

void add_series(struct series *sum, const struct series *series);

/* From the first eighth to the last, and from the third to the last. */
double rise_of(const struct series *series);
double late_rise_of(const struct series *series);

/* The most that it has lost from one look to the next. */
double largest_drop(const struct series *series);

/* How often it has reached half as much again as its highest value, as an array that doubles does.
 */
size_t count_leaps(const struct series *series);

/* It rises by `least` and more than by chance, and has not levelled off. */
bool keeps_growing(const struct series *series, double least);

#endif
