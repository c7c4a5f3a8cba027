#include "series.h"

void add_series(struct series *sum, const struct series *series) {
    sum->count = series->count;
    for (size_t i = 0; i < series->count; i++)
        sum->values[i] += series->values[i];
}

/* Requests in flight come and go on top of a leak, so it shows in the lowest value of a stretch. */
static double floor_of(const struct series *series, size_t stretch, size_t stretches) {
    const size_t first = series->count * stretch / stretches;
    double lowest = series->values[first];
    for (size_t i = first; i < series->count * (stretch + 1) / stretches; i++)
        lowest = series->values[i] < lowest ? series->values[i] : lowest;
    return lowest;
}

double rise_of(const struct series *series) {
    return floor_of(series, 7, 8) - floor_of(series, 0, 8);
}

double late_rise_of(const struct series *series) {
    return floor_of(series, 7, 8) - floor_of(series, 2, 8);
}

double largest_drop(const struct series *series) {
    double drop = 0;
    for (size_t i = 1; i < series->count; i++)
        if (series->values[i - 1] - series->values[i] > drop)
            drop = series->values[i - 1] - series->values[i];
    return drop;
}

size_t count_leaps(const struct series *series) {
    double highest = series->values[0];
    size_t leaps = 0;
    for (size_t i = 1; i < series->count; i++) {
        leaps += series->values[i] > 1.5 * highest;
        highest = series->values[i] > highest ? series->values[i] : highest;
    }
    return leaps;
}

/* Against chance, it has to end above all its early values, or to rise in each eighth. */
bool keeps_growing(const struct series *series, double least) {
    const double last = floor_of(series, 3, 4);
    const double rise = last - floor_of(series, 0, 4);
    bool is_above = true;
    bool is_even = true;
    for (size_t i = 0; i < series->count / 4; i++)
        is_above &= series->values[i] < last;
    for (size_t i = 1; i < 8; i++)
        is_even &= floor_of(series, i, 8) > floor_of(series, i - 1, 8);
    return rise >= least && (is_above || is_even) && last - floor_of(series, 2, 4) >= rise / 10 &&
           floor_of(series, 2, 4) - floor_of(series, 0, 4) >= rise / 10;
}
