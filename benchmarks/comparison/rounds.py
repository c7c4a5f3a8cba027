"""Samples timed cases in rounds, and spends the time where a verdict is still open.

In a round a case's allocators run back to back in random order, so they meet the same noise. Its
rounds lie a whole pass over the cases apart, so they meet different noise.
"""

import random
import time
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from .allocators import Allocator
from .contest import SMOKE, Contest, announce
from .results import OURS, Case, Sample, summarise
from .standings import paired, seconds, standing

Measure = Callable[[Case, Allocator], Sample]

# Every allocator gets these whatever the budget: the fewest that give an interval.
FIRST_ROUNDS = 2
# A peer stops when it is this far behind the leading one after 2, 3, 4 and more rounds.
FAR_BEHIND = (1.4, 1.25, 1.2, 1.15)
# Stopping as soon as an interval clears the limit would favour those that are narrow by luck.
CAUTION = 1.5
PACED_STAGGER_SECONDS = 0.15  # longer than a phase, so that each works while the others sleep


@dataclass
class Match:
    """A case while it is sampled."""
    case: Case
    running: list[Allocator]
    rounds: int = 0
    samples: dict[str, list[Sample]] = field(default_factory=dict)

    def beside(self, rivals: Collection[str]) -> Case:
        case = self.case.copy()
        case["timings"] = {name: summarise(samples) for name, samples in self.samples.items()
                           if name == OURS or name in rivals}
        return case

    def play_round(self, contest: Contest, measure: Measure) -> None:
        order = random.sample(self.running, len(self.running))

        def play(allocator: Allocator) -> Sample | None:
            if self.case["paced"]:
                time.sleep(order.index(allocator) * PACED_STAGGER_SECONDS * contest.effort.scale)
            with contest.attempt(f"{self.case['name']} on {allocator.name}"):
                return measure(self.case, allocator)
            return None

        # Paced cases are mostly asleep, and nobody reads the times of a smoke run.
        if self.case["paced"] or (contest.effort.name == SMOKE.name and self.case["threads"]):
            with ThreadPoolExecutor(len(order)) as pool:
                played = list(pool.map(play, order))
        else:
            played = list(map(play, order))
        for allocator, sample in zip(order, played):
            if sample is None:
                self.running.remove(allocator)
                self.samples.pop(allocator.name, None)
            else:
                self.samples.setdefault(allocator.name, []).append(sample)
        self.rounds += 1

    def drop_stragglers(self, peers: Collection[str]) -> None:
        times = seconds(self.beside(peers))
        field_times = [times[each.name] for each in self.running if each.name in peers]
        margin = FAR_BEHIND[min(self.rounds - FIRST_ROUNDS, len(FAR_BEHIND) - 1)]
        self.running = [each for each in self.running if each.name not in peers or all(
            paired(times[each.name], other).value <= margin for other in field_times)]

    def is_open(self, rivalries: Sequence[Collection[str]], limit: float) -> bool:
        return any(found.time.may_be(limit, CAUTION) for rivals in rivalries
                   if (found := standing(self.beside(rivals))))


def sample_cases(contest: Contest, part: str, cases: Sequence[Case], measure: Measure,
                 limit: float) -> list[Case]:
    """Returns the cases beside the peers, and records them beside each other build."""
    effort = contest.effort
    peers = [each.name for each in contest.allocators[1:]]
    rivalries = [peers, *([build.name] for build in contest.builds if not build.is_aside)]
    matches = [Match(case, contest.allocators + contest.builds) for case in cases]
    start = time.monotonic()

    def out_of_time(match: Match) -> bool:
        return match.rounds >= FIRST_ROUNDS and time.monotonic() >= contest.deadline

    def wants_more(match: Match) -> bool:
        return (contest.ours in match.running and not out_of_time(match)
                and (match.rounds < effort.least_rounds or match.is_open(rivalries, limit)))

    for number in range(1, effort.most_rounds + 1):
        waiting = list(filter(wants_more, matches))
        if not waiting:
            break
        announce(f"{part}, {time.monotonic() - start:.0f} s: round {number} of "
                 f"{len(waiting)} cases, {sum(len(each.running) for each in waiting)} runs")
        # In random order, so that the end of the budget cuts no case short more often than others.
        for match in random.sample(waiting, len(waiting)):
            if not out_of_time(match):
                match.play_round(contest, measure)
                if match.rounds >= FIRST_ROUNDS and effort.least_rounds < effort.most_rounds:
                    match.drop_stragglers(peers)
                    match.running = [each for each in match.running if not each.is_aside]

    for build in contest.builds:
        contest.results["builds"][f"{build.name}, {part}"] = [
            match.beside([build.name]) for match in matches]
    return [match.beside(peers) for match in matches]
