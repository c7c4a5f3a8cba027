"""A load's traits, the line that names them, and the simpler loads that lie next to it."""

import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

from comparison.processes import Failure

KIB = 1 << 10
MIB = 1 << 20
LARGEST_BLOCK = 256 * MIB
# The table of blocks takes 16 bytes for each.
MOST_BLOCKS = 1 << 25
UNITS = {"M": MIB, "K": KIB, "": 1}
SIZES = ("size", "drift", "other", "align")

CHOICES = {
    "pace": ("together", "turns"),
    "frees": ("own", "next", "main"),
    "life": ("stay", "wave"),
    "call": ("malloc", "calloc"),
    "resize": ("none", "double", "append", "shrink"),
    "touch": ("all", "half", "start", "some", "fading"),
    "order": ("fifo", "lifo", "random"),
    "end": ("free", "hold"),
    "ending": ("close", "destroy"),
}
# A trait may also have its default, which is 0 for those that can be absent.
RANGES = {
    "seed": (0, 2**32 - 1), "mib": (1, 1 << 22), "threads": (0, 50000),
    "size": (16, LARGEST_BLOCK), "spread": (0, 10**7), "header": (0, 4096),
    "drift": (16, LARGEST_BLOCK), "other": (16, LARGEST_BLOCK), "align": (32, 1 << 30),
    "steps": (1, 1 << 20), "abreast": (1, 64), "churn": (0, 10**6), "waves": (1, 1000),
    "pause": (0, 10000), "keep": (0, 100), "own": (0, 100), "heaps": (0, 10000),
}


@dataclass(frozen=True)
class Load:
    """docs/hunt.md explains the traits. load.c takes them in this order."""

    seed: int = 0
    mib: int = 64
    threads: int = 0
    pace: str = "together"
    frees: str = "own"
    life: str = "stay"
    size: int = 1024
    spread: int = 0
    header: int = 0
    drift: int = 0
    other: int = 0
    call: str = "malloc"
    align: int = 0
    resize: str = "none"
    steps: int = 1
    abreast: int = 1
    touch: str = "all"
    order: str = "fifo"
    churn: int = 0
    waves: int = 1
    pause: int = 0
    keep: int = 0
    end: str = "free"
    own: int = 0
    heaps: int = 0
    ending: str = "close"

    def traits(self) -> dict[str, Any]:
        """Those that differ from the plainest load's."""
        return {name: value for name, value in asdict(self).items() if value != PLAIN[name]}

    def __str__(self) -> str:
        named = {"seed": self.seed, "mib": self.mib, "size": self.size, **self.traits()}
        return " ".join(f"{name}={with_unit(value) if name in SIZES else value}"
                        for name, value in named.items())

    def flaw(self) -> str:
        """Why it can't run, or nothing."""
        for name, value in self.traits().items():
            if name in CHOICES and value not in CHOICES[name]:
                return f"{name} must be one of {', '.join(CHOICES[name])}"
            if name in RANGES and not RANGES[name][0] <= value <= RANGES[name][1]:
                return f"{name} must be from {RANGES[name][0]} to {RANGES[name][1]}"
        if self.align & (self.align - 1):
            return "align must be a power of two"
        if self.mib * MIB > MOST_BLOCKS * min(filter(None, (self.size, self.drift, self.other))):
            return f"mib and the sizes make more than {MOST_BLOCKS} blocks"
        if self.ending == "destroy":
            for name in sorted({"call", "align", "keep", "own", "pace"} & set(self.traits())):
                return f"ending=destroy doesn't go with {name}"
        return ""

    def is_sparse(self) -> bool:
        """Whether it leaves some of its blocks' bytes, or gaps between them, unwritten."""
        return self.touch != "all" or self.resize in ("double", "shrink") or self.align > 4 * KIB

    def is_lone_and_repeats(self) -> bool:
        """Whether it needs freed memory again, and has one thread when it settles."""
        return (self.threads == 0 or self.life == "wave") and (self.waves > 1 or self.churn > 0)

    def features(self) -> set[str]:
        """Its traits, coarse enough for several loads to share them."""
        found = {f"{name}={value}" if name in CHOICES else name
                 for name, value in self.traits().items()}
        found -= {"seed", "mib", "size", "threads", "drift", "steps"}
        found.add(band("size", self.size, (256, 4 * KIB, 32 * KIB, MIB, 32 * MIB)))
        found.add(band("threads", self.threads, (1, 8, 256)) if self.threads else "threads=0")
        if self.drift:
            found.add("drift up" if self.drift > self.size else "drift down")
        return found


PLAIN = asdict(Load())


def with_unit(value: int) -> str:
    return next(f"{value // unit}{name}" for name, unit in UNITS.items() if value % unit == 0)


def band(name: str, value: int, edges: tuple[int, ...]) -> str:
    below = [with_unit(edge) for edge in edges if edge <= value]
    above = [with_unit(edge) for edge in edges if edge > value]
    return f"{name} {below[-1] if below else ''}..{above[0] if above else ''}"


def parse(line: str) -> Load:
    traits: dict[str, Any] = {}
    for word in line.split():
        name, _, text = word.partition("=")
        number = re.fullmatch(r"([0-9]{1,12})([KM]?)", text)
        if name not in PLAIN:
            raise Failure(f"{name!r} is no trait; there are {', '.join(PLAIN)}")
        if name in traits:
            raise Failure(f"{name} is given twice")
        if name in CHOICES:
            traits[name] = text
        elif number:
            traits[name] = int(number[1]) * UNITS[number[2]]
        else:
            raise Failure(f"{name} must be a whole number, such as 48, 4K or 2M, not {text!r}")
    load = Load(**traits)
    if load.flaw():
        raise Failure(load.flaw())
    return load


def simplifications() -> Iterator[tuple[str, bool]]:
    """Each trait, and whether to halve it. Dropping comes first, as it says more of the cause."""
    yield from ((name, False) for name in reversed(PLAIN) if name not in ("seed", "mib", "size"))
    yield from ((name, True) for name in ("waves", "churn", "threads", "steps", "abreast", "mib"))


def simplified(load: Load, name: str, halve: bool) -> Load:
    """The same load if it can't be made simpler in this way."""
    simpler = replace(load, **{name: getattr(load, name) // 2 if halve else PLAIN[name]})
    return load if simpler.flaw() else simpler
