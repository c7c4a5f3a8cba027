/* The release's number as text. */
#ifndef EBB_REPORT_VERSION_H
#define EBB_REPORT_VERSION_H

#include "ebbmalloc.h"

#define VERSION_QUOTED(major, minor, patch) #major "." #minor "." #patch
#define VERSION_EXPANDED(major, minor, patch) VERSION_QUOTED(major, minor, patch)
#define EBB_VERSION_TEXT VERSION_EXPANDED(EBB_VERSION_MAJOR, EBB_VERSION_MINOR, EBB_VERSION_PATCH)

#endif
