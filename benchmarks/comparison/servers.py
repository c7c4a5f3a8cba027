"""The part that measures the memory of real servers."""

from contextlib import AbstractContextManager

from .allocators import Allocator
from .contest import Contest
from .measure import measure
from .program_loads import installed_jobs
from .results import ServerMemory
from .server_loads import SERVERS

LATE_FACTOR = 3  # the second reading comes after the ten seconds that jemalloc waits


def measure_servers(contest: Contest) -> None:
    jobs = installed_jobs(contest, SERVERS, contest.effort.scale)
    seconds = [contest.effort.settle_seconds * factor for factor in (1, LATE_FACTOR)]

    def weigh(name: str, allocator: Allocator,
              turn: AbstractContextManager[None]) -> ServerMemory | None:
        flag = f"--settle={seconds[0]},{seconds[1]}" if jobs[name].load else "--no-warm-up"
        for (figures,) in measure(contest, name, jobs[name], [allocator], 1, [flag], turn).values():
            return ServerMemory(peak_kib=figures["peak_kib"], settled_kib=figures["settled_kib"])
        return None

    contest.results["servers"] = contest.settle_side_by_side("servers", list(jobs), weigh)
