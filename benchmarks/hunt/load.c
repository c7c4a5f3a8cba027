#include "hunt/load.h"

#include <stdio.h>
#include <string.h>

#include "harness/harness.h"

#define MOST_CHOICES 5

struct load load;

static const struct trait {
    const char *name;
    uint64_t *value;
    const char *choices[MOST_CHOICES]; /* in the order of its enum; none for a number */
} traits[] = {
    {"seed", &load.seed, {0}},
    {"mib", &load.mib, {0}},
    {"threads", &load.threads, {0}},
    {"pace", &load.pace, {"together", "turns"}},
    {"frees", &load.frees, {"own", "next", "main"}},
    {"life", &load.life, {"stay", "wave"}},
    {"size", &load.size, {0}},
    {"spread", &load.spread, {0}},
    {"header", &load.header, {0}},
    {"drift", &load.drift, {0}},
    {"other", &load.other, {0}},
    {"call", &load.call, {"malloc", "calloc"}},
    {"align", &load.align, {0}},
    {"resize", &load.resize, {"none", "double", "append", "shrink"}},
    {"steps", &load.steps, {0}},
    {"abreast", &load.abreast, {0}},
    {"touch", &load.touch, {"all", "half", "start", "some", "fading"}},
    {"order", &load.order, {"fifo", "lifo", "random"}},
    {"churn", &load.churn, {0}},
    {"waves", &load.waves, {0}},
    {"pause", &load.pause, {0}},
    {"keep", &load.keep, {0}},
    {"end", &load.end, {"free", "hold"}},
    {"own", &load.own, {0}},
    {"heaps", &load.heaps, {0}},
    {"ending", &load.ending, {"close", "destroy"}},
    {"settle", &load.settle, {0}},
};

static uint64_t value_of(const struct trait *trait, const char *text) {
    if (trait->choices[0] == NULL)
        return (uint64_t)parse_number(text);
    for (uint64_t index = 0; index < MOST_CHOICES && trait->choices[index] != NULL; index++)
        if (strcmp(text, trait->choices[index]) == 0)
            return index;
    fprintf(stderr, "%s=%s\n", trait->name, text);
    fail("that is none of the trait's choices");
}

void load_read(int count, char *const *words) {
    if ((size_t)count != COUNT_OF(traits))
        fail("this takes every trait, in order; tools/hunt --load LINE --command prints them");
    for (size_t index = 0; index < COUNT_OF(traits); index++) {
        const struct trait *const trait = &traits[index];
        const size_t length = strlen(trait->name);
        if (strncmp(words[index], trait->name, length) != 0 || words[index][length] != '=') {
            fprintf(stderr, "%s where %s= belongs\n", words[index], trait->name);
            fail("a trait is out of place");
        }
        *trait->value = value_of(trait, words[index] + length + 1);
    }
}
