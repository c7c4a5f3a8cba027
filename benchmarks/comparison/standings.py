"""How ebbmalloc stands against the best of the peers, case by case.

The nth samples of a case's allocators come from one round.
"""

import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from .intervals import Ratio, mean_of_cases, mean_of_samples, quotient
from .results import OURS, Case

# No interval of our time over the best peer's should lie wholly above these.
WORKLOAD_LIMIT = 1.15
PROGRAM_LIMIT = 1.15
# Our peak memory should nowhere exceed the leanest peer's times this factor plus this slack.
PEAK_FACTOR = 1.5
PEAK_SLACK_KIB = 4 * 1024
# Where there is a choice of peers, each half of the rounds has a say in the other. At worst that
# doubles the peers' half of a ratio's variance.
CHOICE_WIDENING = math.sqrt(1.5)


@dataclass(frozen=True)
class Standing:
    case: str
    time: Ratio  # over the fastest peer's
    fastest: str
    rival: str  # one of those
    peak: Ratio  # over the leanest peer's
    leanest: str
    too_heavy: bool


def paired(own: Sequence[float], other: Sequence[float]) -> Ratio:
    return mean_of_samples([mine / theirs for mine, theirs in zip(own, other)])


def best_by_halves(peers: Mapping[str, Sequence[float]]) -> tuple[list[float], str]:
    """For each round, the figure of the peer that was lowest in the other half of the rounds.

    The lowest of several noisy figures is a lucky one, so no round helps to choose its own peer.
    Also returns who was chosen.
    """
    def lowest(half: int) -> str:
        return min(peers,
                   key=lambda name: statistics.geometric_mean(peers[name][half::2] or peers[name]))

    chosen = lowest(1), lowest(0)
    return ([peers[chosen[number % 2]][number] for number in range(len(peers[chosen[0]]))],
            ", ".join(sorted(set(chosen))))


def over_best(own: Sequence[float], peers: Mapping[str, Sequence[float]]) -> Ratio:
    ratio = paired(own, best_by_halves(peers)[0])
    return replace(ratio, error=ratio.error * CHOICE_WIDENING) if len(peers) > 1 else ratio


def seconds(case: Case) -> dict[str, list[float]]:
    return {name: [sample["seconds"] for sample in timing["samples"]]
            for name, timing in case["timings"].items()}


def peaks(case: Case) -> dict[str, Ratio]:
    return {name: mean_of_samples([sample["peak_kib"] for sample in timing["samples"]])
            for name, timing in case["timings"].items()}


def standing(case: Case) -> Standing | None:
    """None if there is nothing to compare."""
    times, sizes = seconds(case), peaks(case)
    if OURS not in times or len(times) == 1:
        return None
    own_times, own_peak = times.pop(OURS), sizes.pop(OURS)
    # Peaks vary so little that luck hardly enters this choice.
    leanest = min(sizes, key=lambda name: sizes[name].value)
    least = sizes[leanest]
    fastest = best_by_halves(times)[1]
    return Standing(case["name"], over_best(own_times, times), fastest, fastest.split(", ")[0],
                    quotient(own_peak, least), leanest,
                    own_peak.value > least.value * PEAK_FACTOR + PEAK_SLACK_KIB)


def standings(cases: Iterable[Case]) -> list[Standing]:
    return [found for case in cases if (found := standing(case)) is not None]


def mean_ratios(found: Sequence[Standing]) -> tuple[Ratio, Ratio]:
    """For time and for peak memory."""
    return (mean_of_cases([each.time for each in found]),
            mean_of_cases([each.peak for each in found]))


def mean_over_peer(cases: Sequence[Case], name: str) -> Ratio | None:
    """Our mean time over that of one allocator."""
    ratios = [paired(times[OURS], times[name]) for times in map(seconds, cases)
              if OURS in times and name in times]
    return mean_of_cases(ratios) if ratios else None


def over_ours(case: Case, name: str) -> float:
    """An allocator's time over ours."""
    times = seconds(case)
    return paired(times[name], times[OURS]).value


def allocator_means(cases: Sequence[Case], name: str) -> tuple[float, float] | None:
    """Any allocator's mean time and peak, over the same best peers as ours."""
    shared = [case for case in cases if name in case["timings"] and standing(case)]
    if not shared:
        return None
    time, peak = mean_ratios(standings(shared))
    return (time.value * statistics.geometric_mean(over_ours(case, name) for case in shared),
            peak.value * statistics.geometric_mean(
                peaks(case)[name].value / peaks(case)[OURS].value for case in shared))
