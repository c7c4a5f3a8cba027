"""Draws a load from a seed. A change here gives every seed another load, and scores a new scale."""

import math
import random
from dataclasses import replace
from typing import TypeVar

from .loads import KIB, LARGEST_BLOCK, MIB, Load

Choice = TypeVar("Choice")

# Rough costs on glibc, in seconds, by which a load is cut to size.
SECONDS = 0.9
PER_BLOCK = 0.15e-6
PER_RANDOM_BLOCK = 0.5e-6
PER_RESIZE = 0.06e-6
PER_MAPPING = 15e-6
PER_REMAP = 3e-6
PER_WRITTEN_MIB = 0.15e-3
PER_FRESH_MIB = 1e-3
PER_THREAD = 60e-6
MOST_RESIDENT_MIB = 450
LEAST_MIB = 32
CROWD = 300


class Dice:
    """Uses random() alone, whose sequence is the same in every version of Python."""

    def __init__(self, seed: int) -> None:
        self.fraction = random.Random(seed).random

    def chance(self, percent: int) -> bool:
        return self.fraction() * 100 < percent

    def pick(self, *choices: Choice) -> Choice:
        return choices[int(self.fraction() * len(choices))]

    def between(self, least: float, most: float) -> int:
        """Each doubling is as likely as any other."""
        return round(least * math.pow(most / least, self.fraction()))


def with_sizes(load: Load, dice: Dice) -> Load:
    size = dice.between(*dice.pick((16, 256), (128, 2 * KIB), (256, 4 * KIB), (2 * KIB, 32 * KIB),
                                   (16 * KIB, MIB), (MIB, 32 * MIB), (8 * MIB, LARGEST_BLOCK)))
    if size >= KIB and dice.chance(22):
        return replace(load, size=1 << round(math.log2(size)), header=dice.pick(0, 8, 32, 64, 200))
    load = replace(load, size=size, spread=dice.pick(0, 10, 25, 25, 100, 100, 700, 3000))
    if size * (1 + load.spread / 100) > LARGEST_BLOCK:
        load = replace(load, spread=0)
    if dice.chance(30):
        factor = dice.between(200, 1600) / 100
        drift = round(size * dice.pick(factor, 1 / factor if size > 16 * factor else factor))
        load = replace(load, drift=min(drift, LARGEST_BLOCK // 4))
    if dice.chance(15):
        load = replace(load, other=dice.between(32, 4 * MIB))
    return load


def with_calls(load: Load, dice: Dice) -> Load:
    if dice.chance(20):
        load = replace(load, call="calloc")
    if dice.chance(22):
        # Programs seldom ask for an alignment far beyond the size.
        align = 1 << dice.between(*dice.pick((5, 9), (7, 12), (9, 22)))
        load = replace(load, align=min(align, 2 << load.size.bit_length()))
    if load.size >= 128 and dice.chance(35 if load.size >= MIB else 20):
        resize = dice.pick("double", "double", "append", "append", "shrink")
        load = replace(load, resize=resize, abreast=dice.pick(1, 2, 4, 8, 8, 32), other=0)
        if resize == "append":
            most = min(load.size // 32, 8192)
            load = replace(load, steps=dice.between(max(2, most // 32), most))
    if load.size >= KIB and dice.chance(35):
        load = replace(load, touch=dice.pick("half", "start", "some", "fading", "fading"))
    return load


def with_course(load: Load, dice: Dice) -> Load:
    load = replace(load, order=dice.pick("fifo", "lifo", "random", "random"),
                   churn=dice.pick(0, 0, 100, 200, 400, 800), waves=dice.pick(1, 1, 1, 2, 3, 6),
                   keep=dice.pick(0, 0, 0, 1, 5, 20), end=dice.pick("free", "free", "hold"))
    if load.waves == 1 and load.churn == 0 and (load.drift or load.touch == "fading"):
        load = replace(load, churn=400)
    if load.end == "free" and dice.chance(25):
        load = replace(load, own=dice.pick(50, 100, 100))
    return load


def with_threads(load: Load, dice: Dice) -> Load:
    threads = dice.pick(0, 0, 0, 1, 2, 2, 4, 8, dice.between(16, 64))
    if largest(load) <= 64 * KIB and dice.chance(18):
        threads = dice.between(CROWD, 5000)
    if threads == 0:
        return load
    load = replace(load, threads=threads, life=dice.pick("stay", "stay", "stay", "wave"),
                   frees=dice.pick("own", "own", "own", "next", "next", "main"))
    if threads >= CROWD and dice.chance(50):
        # A thread for each connection, which serves a request and sleeps. Little is live at once.
        return replace(load, pace="turns", frees="own", end="free", keep=0, own=0,
                       churn=min(load.churn, 100), mib=threads * dice.between(128, 512) // KIB)
    return replace(load, pace="turns") if threads > 1 and dice.chance(15) else load


def with_pauses(load: Load, dice: Dice) -> Load:
    if load.waves == 1 or not dice.chance(40):
        return load
    return replace(load, pause=dice.between(20, 1500) // (load.waves - 1))


def with_heaps(load: Load, dice: Dice) -> Load:
    if not dice.chance(15):
        return load
    load = replace(load, heaps=dice.pick(1, 2, 4, 16))
    destroying = replace(load, ending="destroy")
    return destroying if dice.chance(70) and not destroying.flaw() else load


def as_cache(load: Load, dice: Dice) -> Load:
    """Values that are evicted at random, and whose sizes change with time."""
    ends = dice.between(150, 2 * KIB), dice.between(2 * KIB, 24 * KIB)
    size, drift = dice.pick(ends, ends[::-1])
    return replace(load, size=size, drift=drift, spread=dice.pick(10, 25, 25, 100), header=0,
                   other=0, align=0, resize="none", steps=1, abreast=1, touch="all", order="random",
                   churn=dice.pick(400, 800), waves=1)


def as_store(load: Load, dice: Dice) -> Load:
    """Much data of few sizes that stays, so that every wasted byte shows."""
    load = replace(load, mib=MOST_RESIDENT_MIB, drift=0, other=0, call="malloc", resize="none",
                   steps=1, abreast=1, touch="all", churn=dice.pick(0, 100), waves=1,
                   keep=0, end="hold", own=0)
    if dice.chance(50):
        return replace(load, size=1 << dice.between(11, 18), spread=0, align=0,
                       header=dice.pick(8, 32, 200))
    return replace(load, size=dice.between(KIB, 8 * KIB), spread=dice.pick(100, 700), header=0,
                   align=dice.pick(64, 128, 256, 512))


def as_buffers(load: Load, dice: Dice) -> Load:
    """Buffers that grow side by side."""
    size, resize = dice.between(64 * KIB, 48 * MIB), dice.pick("append", "append", "double")
    return replace(load, size=size, spread=dice.pick(0, 25, 100), drift=0, other=0, align=0,
                   resize=resize, abreast=dice.pick(2, 4, 8), touch="all",
                   steps=size // dice.between(2 * KIB, 32 * KIB) if resize == "append" else 1,
                   churn=dice.pick(0, 0, 100), waves=dice.pick(1, 2))


def as_tables(load: Load, dice: Dice) -> Load:
    """Big blocks that are converted into the program's own memory, or else barely used."""
    load = replace(load, mib=MOST_RESIDENT_MIB, size=dice.between(4 * MIB, LARGEST_BLOCK), drift=0,
                   spread=0, other=0, resize="none", steps=1, abreast=1, churn=0, waves=1,
                   own=0, align=0)
    return dice.pick(
        replace(load, touch="all", end="free", own=100),
        replace(load, touch="fading", end="hold", waves=2),
        replace(load, touch="start", end="hold", call="calloc", align=dice.pick(0, 64, 4 * KIB)),
        replace(load, touch="start", end="free", mib=min(
            1 << 20, dice.between(2000, 20000) * load.size // MIB)))


def largest(load: Load) -> float:
    return min(max(load.size, load.drift, load.other) * (1 + load.spread / 100), LARGEST_BLOCK)


def mean_size(load: Load) -> float:
    size = math.sqrt(load.size * (load.drift or load.size))
    if load.other:
        size = 2 / (1 / size + 1 / load.other)
    return size * math.sqrt(1 + load.spread / 100)


def written_share(load: Load) -> float:
    return {"start": min(1, 8 * KIB / mean_size(load)), "half": 0.6, "some": 0.6}.get(load.touch, 1)


def seconds(load: Load) -> float:
    passes = load.waves * (1 + load.churn / 100)
    blocks = passes * load.mib * MIB / mean_size(load)
    resizes = {"double": math.log2(mean_size(load) / 8), "append": load.steps}.get(load.resize, 0)
    is_mapped = mean_size(load) >= 16 * MIB
    written = load.mib * written_share(load)
    fresh = written * ((passes if is_mapped else load.waves) + load.own / 100)
    remaps = min(resizes, mean_size(load) / (4 * KIB)) if mean_size(load) >= 128 * KIB else 0
    return (blocks * (PER_RANDOM_BLOCK if load.order == "random" else PER_BLOCK)
            + blocks * resizes * PER_RESIZE
            + blocks * is_mapped * PER_MAPPING + blocks * remaps * PER_REMAP
            + written * passes * (3 if resizes else 1) * PER_WRITTEN_MIB + fresh * PER_FRESH_MIB
            + load.threads * load.waves * PER_THREAD)


def cut_to_size(load: Load) -> Load:
    """Gives up, by turns, what the load has most of, until it is cheap enough."""
    while seconds(load) > SECONDS:
        if load.churn > 400 or (load.churn > 100 and load.mib < 3 * LEAST_MIB):
            load = replace(load, churn=load.churn // 2)
        elif load.waves > 2:
            load = replace(load, waves=load.waves - 1)
        elif load.steps > 1024 and load.mib < 4 * LEAST_MIB:
            load = replace(load, steps=load.steps // 2)
        elif load.mib > LEAST_MIB:
            load = replace(load, mib=max(LEAST_MIB, load.mib * 7 // 8))
        elif load.steps > 2:
            load = replace(load, steps=load.steps // 2)
        elif load.waves > 1 and load.churn:
            load = replace(load, waves=1, pause=0)
        else:
            break
    return load


def fitted(load: Load) -> Load:
    """Each thread makes one batch of blocks at the least, so those must fit the load's bytes."""
    while max(load.threads, 1) * load.abreast * largest(load) > load.mib * MIB:
        if load.threads > 2:
            load = replace(load, threads=load.threads // 2)
        elif load.abreast > 4:
            load = replace(load, abreast=load.abreast // 2)
        else:
            load = replace(load, **{name: max(16, size // 2) for name, size in (
                ("size", load.size), ("drift", load.drift), ("other", load.other)) if size})
    return load


def draw(seed: int) -> Load:
    dice = Dice(seed)
    load = Load(seed=seed, mib=dice.between(128, MOST_RESIDENT_MIB))
    # Traits drawn one by one seldom meet as they do in common kinds of program.
    kinds = [dice.pick(as_cache, as_store, as_buffers, as_tables)] if dice.chance(40) else []
    for change in (with_sizes, with_calls, with_course, *kinds,
                   with_threads, with_pauses, with_heaps):
        load = change(load, dice)
    while True:
        smaller = fitted(cut_to_size(load))
        if smaller == load:
            return load
        load = smaller
