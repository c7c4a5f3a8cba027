/* A spin model of the hand-over: lib/api/fast.h against lib/cache/handover.c.
 *
 * One owner allocates and frees for ever on one bin, while a reclaimer makes passes of every kind
 * and purges the slots. The owner's stores wait in a buffer, as on x86, and so its look at the
 * closed flag can overtake its store of the top. Taking or dropping the lock drains the buffer, and
 * so does the reclaimer's membarrier. The reclaimer writes only under the lock, so it needs none.
 *
 * Another thread takes a block from its chunk at any time, and later passes it to the owner. So a
 * pop that does not count may name a block that is in use.
 *
 * Checked: no block is handed out twice, dissolved twice or lost. A second free finds the tag, and
 * a first one does not. The owner never writes to a block that the other thread has.
 * Left out: reordered loads, purged tags and a named heap's reset.
 * These must each break it:
 *   -DNO_BARRIER    the reclaimer leaves out membarrier
 *   -DNO_CONFIRM    the owner takes for granted that its push or pop counted
 *   -DNO_DOOM       the reclaimer empties a cache that has been reopened since it was closed
 *   -DNO_RELEASE    the store of the top may overtake that of the slot
 *   -DNO_TAG        a free that finds its bin full writes no tag
 *   -DLATE_TAG      free writes the tag after the top
 *   -DEARLY_UNTAG   malloc wipes the tag before it knows that its pop counted
 */
#define BLOCKS 3
#define DEPTH 2
#define BUFFER 4

/* Blocks count from 1, so that a purged slot names none. */
#define IN_CHUNK 0
#define CACHED 1
#define LIVE 2
#define ELSEWHERE 3
byte place[BLOCKS + 1];

/* Memory as other threads see it: the slots, the top, and whether each block is without its tag. */
#define TOP DEPTH
#define BARE(block) (TOP + (block))
byte memory[DEPTH + 1 + BLOCKS];

/* The owner's pending stores, and memory as it sees it through them. */
byte pending_at[BUFFER], pending_value[BUFFER], pending;
byte view[DEPTH + 1 + BLOCKS];

/* The cache. A bin that is not open is both empty and full. */
bool locked, open, doomed, flush_wanted;
bool closed = true, emptied = true;
byte taken;

hidden byte i, j, found;

inline retire(which) {
    assert(pending_at[which] <= TOP || place[pending_at[which] - TOP] != ELSEWHERE);
    memory[pending_at[which]] = pending_value[which];
    for (i : which + 1 .. pending - 1) {
        pending_at[i - 1] = pending_at[i];
        pending_value[i - 1] = pending_value[i]
    }
    pending--;
    pending_at[pending] = 0;
    pending_value[pending] = 0
}

inline drain() {
    do
    :: pending > 0 -> retire(0)
    :: else -> break
    od;
    skip
}

inline store(at, value) {
    d_step {
        pending < BUFFER;
        i = at;
        view[i] = value;
        pending_at[pending] = i;
        pending_value[pending] = view[i];
        pending++
    }
}

/* Under the lock, whose release drains the buffer before anyone can look. */
inline store_locked(at, value) {
    i = at;
    view[i] = value;
    memory[i] = view[i]
}

inline owner_lock() {
    d_step { !locked; locked = true; drain() }
}

inline dissolve(dissolved) {
    assert(dissolved != 0 && place[dissolved] == CACHED);
    place[dissolved] = IN_CHUNK
}

/* ebb_cache_empty, by the owner. */
inline empty_own() {
    if
    :: !emptied ->
        taken = memory[TOP];
        for (j : 0 .. taken - 1) { dissolve(memory[j]) }
        emptied = true
    :: else
    fi
}

inline reopen() {
    if
    :: flush_wanted -> empty_own()
    :: else
    fi;
    if
    :: emptied -> store_locked(TOP, 0); open = false; emptied = false; taken = 0
    :: else
    fi;
    flush_wanted = false;
    doomed = false;
    closed = false
}

inline enter() {
    owner_lock();
    d_step {
        if
        :: closed -> reopen()
        :: else
        fi;
        open = true
    }
}

/* The look at the flag after the store of the top, and ebb_cache_confirm. */
inline attend() {
    if
    :: closed ->
        owner_lock();
        d_step {
#ifdef NO_CONFIRM
            counts = true;
#else
            counts = !emptied || taken == view[TOP];
#endif
            reopen();
            locked = false
        }
    :: else -> counts = true
    fi
}

inline hand_out() {
    assert(block != 0 && place[block] == CACHED);
    place[block] = LIVE
}

inline take_slowly() {
    enter();
    d_step {
        for (j : 1 .. BLOCKS) {
            if
            :: view[TOP] < DEPTH && place[j] == IN_CHUNK ->
                place[j] = CACHED;
                store_locked(view[TOP], j);
                store_locked(TOP, view[TOP] + 1)
            :: else
            fi
        }
        if
        :: view[TOP] > 0 ->
            store_locked(TOP, view[TOP] - 1);
            i = view[TOP];
            block = view[i];
            hand_out();
            store_locked(BARE(block), true)
        :: else
        fi;
        locked = false
    }
}

inline put_slowly() {
    enter();
    d_step {
        if
        :: view[TOP] == DEPTH ->
            dissolve(view[0]);
            for (j : 1 .. DEPTH - 1) { store_locked(j - 1, view[j]) }
            store_locked(TOP, DEPTH - 1)
        :: else
        fi;
        store_locked(view[TOP], block);
        store_locked(TOP, view[TOP] + 1);
        locked = false
    }
}

inline allocate() {
    counts = false;
    if
    :: view[TOP] > 0 ->
        d_step { i = view[TOP] - 1; block = view[i] }
        store(TOP, view[TOP] - 1);
#ifdef EARLY_UNTAG
        store(BARE(block), true);
#endif
        attend()
    :: else
    fi;
    if
#ifdef EARLY_UNTAG
    :: counts -> place[block] = LIVE
#else
    :: counts -> d_step { hand_out() }; store(BARE(block), true)
#endif
    :: else -> take_slowly()
    fi
}

inline release(freed) {
    d_step {
        place[freed] == LIVE;
        place[freed] = CACHED;
        block = freed;
        counts = false;
        assert(view[BARE(block)])
    }
    if
    :: open && view[TOP] < DEPTH ->
#ifndef LATE_TAG
        store(BARE(block), false);
#endif
        store(view[TOP], block);
        store(TOP, view[TOP] + 1);
#ifdef LATE_TAG
        store(BARE(block), false);
#endif
        attend()
    :: else -> /* ebb_free_unpushed */
#ifndef NO_TAG
        store(BARE(block), false);
#endif
        skip
    fi;
    if
    :: counts
    :: else -> put_slowly()
    fi
}

/* Between calls, with the reclaimer out: each cached block is in the bin, once, and a second free
 * of any free block would be noticed. */
inline audit() {
    d_step {
        !locked;
        for (j : 1 .. BLOCKS) {
            found = 0;
            for (i : 0 .. view[TOP] - 1) { found = found + (!emptied && view[i] == j) }
            assert(found == (place[j] == CACHED));
            assert(place[j] >= LIVE || !view[BARE(j)])
        }
        skip
    }
}

active proctype owner() {
    byte block;
    bool counts;
    do
    ::  if
        :: allocate()
        :: release(1)
        :: release(2)
        :: release(3)
        :: d_step { place[1] == ELSEWHERE; place[1] = LIVE } /* the program passes it on */
        :: audit()
        :: owner_lock(); d_step { empty_own(); closed = true; locked = false } /* its own trim */
        fi;
        d_step { block = 0; counts = false }
    od
}

/* Its malloc wipes the tag. */
active proctype other_thread() {
end:
    do
    :: d_step { place[1] == IN_CHUNK; place[1] = ELSEWHERE; store_locked(BARE(1), true) }
    od
}

active proctype store_buffer() {
end:
    do
    :: d_step { pending > 0; retire(0) }
#ifdef NO_RELEASE
    :: d_step { pending > 1 && pending_at[0] != pending_at[1]; retire(1) }
#endif
    od
}

inline close_cache(all, flush) {
    atomic { !locked; locked = true }
    d_step {
        if
        :: !emptied ->
            doomed = all || closed;
            flush_wanted = flush_wanted || flush;
            closed = true;
            any_doomed = doomed
        :: else
        fi
    }
    locked = false
}

/* ebb_cache_empty, a step at a time, since the owner's fast paths go on meanwhile. */
inline empty_theirs() {
    taken = memory[TOP];
    for (slot : 0 .. taken - 1) {
        d_step { dissolve(memory[slot]) }
    }
    closed = true;
    d_step { emptied = true; slot = 0 }
}

/* A store that is still pending lands on the fresh page. */
inline purge_slots() {
    for (j : 0 .. DEPTH - 1) { memory[j] = 0; view[j] = 0 }
    for (j : 0 .. pending - 1) { view[pending_at[j]] = pending_value[j] }
    skip
}

active proctype reclaimer() {
    byte slot;
    bool any_doomed;
    do
    ::  if
        :: close_cache(false, false) /* HANDOVER_IDLE */
        :: close_cache(false, true)  /* HANDOVER_FLUSH */
        :: close_cache(true, true)   /* HANDOVER_ALL */
        fi;
        if
        :: any_doomed ->
#ifndef NO_BARRIER
            d_step { drain() }
#endif
            atomic { !locked; locked = true }
            if
#ifdef NO_DOOM
            :: !emptied -> empty_theirs()
#else
            :: doomed && !emptied -> empty_theirs()
#endif
            :: else
            fi;
            locked = false
        :: skip /* none is doomed, or membarrier is refused */
        fi;
        any_doomed = false
    :: d_step { !locked; closed = true } /* ebb_registry_apply_options */
    :: d_step { !locked && emptied; purge_slots() }
    od
}
