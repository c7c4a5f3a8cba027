/* UCX, whose cache of registered memory MPI programs rely on. Only its memory events are used. */
#include <ucm/api/ucm.h>

#include "pins.h"
#include "scenario.h"

static void on_unmapped(ucm_event_type_t type, ucm_event_t *event, void *unused) {
    (void)type, (void)unused;
    unpin(event->vm_unmapped.address, event->vm_unmapped.size);
}

static void subscribe(void) {
    REQUIRE(ucm_set_event_handler(UCM_EVENT_VM_UNMAPPED, 0, on_unmapped, NULL) == UCS_OK);
}

CASE_WITH(ucx_hears_of_every_page_that_leaves, .variants = PIN_VARIANTS) {
    require_every_page_heard_of(subscribe);
}
