/* A load, as docs/hunt.md describes its traits. The driver owns their defaults and their limits. */
#ifndef HUNT_LOAD_H
#define HUNT_LOAD_H

#include <stdint.h>

enum pace { PACE_TOGETHER, PACE_TURNS };
enum frees { FREES_OWN, FREES_NEXT, FREES_MAIN };
enum life { LIFE_STAY, LIFE_WAVE };
enum call { CALL_MALLOC, CALL_CALLOC };
enum resize { RESIZE_NONE, RESIZE_DOUBLE, RESIZE_APPEND, RESIZE_SHRINK };
enum touch { TOUCH_ALL, TOUCH_HALF, TOUCH_START, TOUCH_SOME, TOUCH_FADING };
enum order { ORDER_FIFO, ORDER_LIFO, ORDER_RANDOM };
enum end { END_FREE, END_HOLD };
enum ending { ENDING_CLOSE, ENDING_DESTROY };

/* A field with an enum of its name holds one of that enum's values. */
struct load {
    uint64_t seed, mib;
    uint64_t threads, pace, frees, life;
    uint64_t size, spread, header, drift, other;
    uint64_t call, align, resize, steps, abreast, touch;
    uint64_t order, churn, waves, pause, keep, end, own;
    uint64_t heaps, ending;
    uint64_t settle; /* in ms; the driver's choice, and no trait */
};

/* Written once, before any thread starts. */
extern struct load load;

/* Takes words such as "size=64" and "order=fifo". Anything else ends the program. */
void load_read(int count, char *const *words);

#endif
