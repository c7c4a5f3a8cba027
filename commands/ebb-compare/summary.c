#include "summary.h"

#include <math.h>

/* The 97.5% point of Student's distribution. Past the table, the series is within 0.2%. */
static double student(uint32_t freedom) {
    static const double first[] = {NAN, 12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365};
    const double n = freedom;
    return freedom < sizeof first / sizeof *first ? first[freedom] : 1.96 + 2.4 / n + 3 / (n * n);
}

static struct ratio ratio_of(const double *logarithms, uint32_t count) {
    double mean = 0, squares = 0;
    for (uint32_t i = 0; i < count; i++)
        mean += logarithms[i] / count;
    if (!isfinite(mean))
        return (struct ratio){NAN, NAN, NAN};
    for (uint32_t i = 0; i < count; i++)
        squares += (logarithms[i] - mean) * (logarithms[i] - mean);
    const double reach = count > 1 ? student(count - 1) * sqrt(squares / (count - 1) / count) : NAN;
    return (struct ratio){exp(mean), exp(mean - reach), exp(mean + reach)};
}

const struct allocator *baseline_of(const struct plan *plan) {
    for (size_t i = 0; i < plan->count; i++)
        if (!plan->allocators[i].failure)
            return &plan->allocators[i];
    return NULL;
}

static bool always_gave(const struct plan *plan, const struct sample *samples, uint64_t digest) {
    bool same = true;
    for (uint32_t round = 0; round < plan->rounds; round++)
        same &= samples[round].output_digest == digest;
    return same;
}

struct summary summarise(const struct plan *plan, const struct allocator *allocator) {
    const struct sample *const base = baseline_of(plan)->samples;
    const uint32_t rounds = plan->rounds;
    double times[MOST_ROUNDS], cpu_times[MOST_ROUNDS];
    struct sample mean = {0};
    for (uint32_t round = 0; round < rounds; round++) {
        const struct sample *const sample = &allocator->samples[round];
        times[round] = log(sample->seconds / base[round].seconds);
        cpu_times[round] = log(sample->cpu_seconds / base[round].cpu_seconds);
        mean.seconds += sample->seconds / rounds;
        mean.cpu_seconds += sample->cpu_seconds / rounds;
        mean.peak_kib += sample->peak_kib / rounds;
        mean.faults += sample->faults / rounds;
        for (size_t i = 0; i < plan->readings; i++)
            mean.settled_kib[i] += sample->settled_kib[i] / rounds;
    }
    const bool differs = rounds > 1 && always_gave(plan, base, base->output_digest) &&
                         !always_gave(plan, allocator->samples, base->output_digest);
    return (struct summary){mean, ratio_of(times, rounds), ratio_of(cpu_times, rounds), differs};
}
