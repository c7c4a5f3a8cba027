#include "os/confinement.h"

_Atomic uint32_t ebb_confinement;
