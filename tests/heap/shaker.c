#include "shaker.h"

#include "base/build.h"

void (*at_shake)(void);

void ebb_shake(void) {
    if (at_shake)
        at_shake();
}
