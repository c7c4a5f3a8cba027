"""Calls on ebb-compare, which runs and measures the programs, workloads and servers."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .allocators import Allocator
from .contest import Contest
from .processes import TIMEOUT_SECONDS, started

TARGET = "./commands/ebb-compare/ebb-compare:executable"
IN_MEMORY_FOLDER = "/dev/shm"  # keeps the disk out of the timing

Figures = dict[str, Any]  # of one run, as ebb-compare prints them


@dataclass(frozen=True)
class Job:
    """A command for an empty folder. The texts are ebb-compare's lines for the shell."""
    words: Sequence[str]
    variables: Mapping[str, str] = field(default_factory=dict)
    input: Path | None = None
    prepare: str = ""
    check: str = ""
    ready: str = ""
    load: str = ""

    def flags(self) -> list[str]:
        return [f"--{name}={value}" for name in ("input", "prepare", "check", "ready", "load")
                if (value := getattr(self, name))]


def measure(contest: Contest, name: str, job: Job, allocators: Sequence[Allocator], rounds: int,
            flags: Sequence[str],
            turn: AbstractContextManager[None] = nullcontext()) -> dict[str, list[Figures]]:
    """Records who failed, and returns the others' runs. A server leaves `turn` to settle."""
    # By number, since our names may hold the characters that ebb-compare's options part at.
    command = [str(contest.build_dir / TARGET.partition(":")[0]), "--json", "--scratch",
               f"--rounds={rounds}", f"--timeout={TIMEOUT_SECONDS}", *flags, *job.flags(),
               "--only=" + ",".join(map(str, range(len(allocators))))]
    for number, allocator in enumerate(allocators):
        command += [f"--with={number}={allocator.library}", *(
            f"--env={number}:{key}={value}" for key, value in allocator.settings().items())]
    variables = dict(job.variables)
    if not job.load and os.access(IN_MEMORY_FOLDER, os.W_OK):
        variables["TMPDIR"] = IN_MEMORY_FOLDER
    with ExitStack() as stack:
        with turn:
            child = stack.enter_context(started([*command, "--", *job.words], variables, None))
            if job.load:
                child.skip_errors_until("settling")
        output, _ = child.finish(statuses=(0, 1))
    runs = {}
    for allocator, entry in zip(allocators, json.loads(output)["allocators"]):
        if entry["failure"]:
            contest.fail(f"{name} on {allocator.name}", " ".join(entry["failure"].split()))
        else:
            runs[allocator.name] = entry["samples"]
    return runs
