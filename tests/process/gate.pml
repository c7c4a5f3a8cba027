/* The gate of lib/process/gate.c and ebb_cache_settle of lib/cache/handover.c.
 *
 * Each worker frees one block while two threads fork. A signal handler may free a third in the
 * middle of the first one's call, and the second one's may be a named heap's, for which it waits.
 * Besides, a cache's owner pushes and pops twice without the lock while another thread empties the
 * cache. The accesses that matter are sequentially consistent or read-modify-writes, so no store
 * buffer is modelled. A fork's giving up on a stuck call is left out: from there on the locks
 * decide.
 *
 * Each NO_... removes a safeguard, and must make the check fail.
 */
#define WORKERS 2

bool closed;
byte calls[WORKERS + 2]; /* the last two are the forks' */
bool locked;             /* a fork holds the heap's locks */
byte deferred;           /* a bit for each block */
byte freed[WORKERS + 1];
bool has_nested;
byte finished;

inline enter(self, inside) {
#ifdef NO_ORDER
    inside = !closed;
    calls[self] = inside;
#else
    calls[self] = 1;
    if
    :: closed -> calls[self] = 0; inside = false
    :: else -> inside = true
    fi
#endif
}

inline release(block) {
    /* It would have to wait. */
    atomic { assert(!locked); freed[block]++ }
}

/* ebb_gate_leave. */
inline leave(self) {
    atomic { taken = deferred; deferred = 0 }
    if :: taken & 1 -> release(0) :: else fi;
    if :: taken & 2 -> release(1) :: else fi;
    if :: taken & 4 -> release(2) :: else fi;
    calls[self] = 0
}

proctype worker(byte self) {
    bool inside;
    byte taken;
    enter(self, inside);
    do /* ebb_gate_wait */
    :: self == 1 && !inside -> !closed; enter(self, inside)
    :: break
    od;
    if
    :: inside ->
        release(self);
        /* The thread is busy, so the handler's second try is turned away too. */
        if :: self == 0 -> has_nested = true; deferred = deferred | 4 :: skip fi;
#ifdef NO_DRAIN
        calls[self] = 0
#else
        leave(self)
#endif
    :: else ->
        deferred = deferred | 1 << self;
#ifndef NO_SECOND_TRY
        enter(self, inside);
        if :: inside -> leave(self) :: else fi
#endif
    fi;
    finished++
}

proctype forker(byte self) {
    byte taken, other;
    atomic { !closed -> closed = true }
#ifndef NO_WAIT
    for (other : 0 .. WORKERS + 1) { calls[other] == 0 }
#endif
    locked = true;
    calls[self] = 1;
    locked = false;
    closed = false;
    leave(self);
    finished++
}

/* One bin, as a count of blocks. */
mtype = { none, under_way, noted };
mtype notes = none;
byte top = 2, note, held = 2, dissolved;

proctype owner() {
    byte round;
    bool pushes, counts;
    for (round : 1 .. 2) {
        if :: pushes = true; top++ :: pushes = false; top-- fi;
#ifndef NO_PATIENCE
        atomic { notes != under_way -> counts = notes == none }
#else
        counts = notes != noted;
#endif
        if
        :: counts || note == top -> held = (pushes -> held - 1 : held + 1)
        :: else ->
#ifndef NO_RESTORE
            top = note;
#endif
            skip
        fi
    }
    finished++
}

proctype emptier() {
    notes = under_way;
    note = top;
    dissolved = note;
    notes = noted;
    finished++
}

/* The two parts share nothing, so they run in turn. */
init {
    atomic { run worker(0); run worker(1); run forker(2); run forker(3) }
    finished == 4;
    assert(freed[0] == 1 && freed[1] == 1 && freed[2] == has_nested);
    atomic { run owner(); run emptier() }
    finished == 6;
    assert(held + dissolved == 4)
}
