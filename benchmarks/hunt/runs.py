"""Runs loads as processes, within a number of cores and an amount of memory."""

import contextlib
import json
import mmap
import os
import select
import signal
import subprocess
import threading
import time
from dataclasses import asdict, dataclass
from pathlib import Path

from comparison.allocators import Allocator

from .loads import MIB, Load

POLL_SECONDS = 0.05
# A run that takes so much longer than its pauses and its processor time allow has hung.
PATIENCE_SECONDS = 120


@dataclass(frozen=True)
class Figures:
    """Memory and copying are in MiB, and time is in seconds."""

    peak: float = 0
    settled: float = 0
    faults: float = 0
    calls: float = 0
    copied: float = 0
    time: float = 0
    resized: float = 0
    error: str = ""  # why the run didn't end as it should
    was_stopped: bool = False  # the figures are those up to that moment


def figures_in(line: bytes, error: str = "") -> Figures:
    given = json.loads(line)
    return Figures(given["peak"] / MIB, given["resident"] / MIB, given["faults"], given["calls"],
                   given["copied"] / MIB, given["ns"] / 1e9, given["resized"] / MIB,
                   error, bool(error))


def command(program: Path, load: Load, settle: float) -> list[str]:
    return [str(program), *(f"{name}={value}" for name, value in asdict(load).items()),
            f"settle={round(settle * 1000)}"]


def touch_memory(mib: float) -> None:
    """A virtual machine's host takes idle memory away, and a run would pay to get it back."""
    with mmap.mmap(-1, (round(mib) + 1) * MIB, mmap.MAP_PRIVATE) as memory:
        with contextlib.suppress(OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
        for at in range(0, len(memory), mmap.PAGESIZE):
            memory[at] = 1


class Run:
    """One process. It works, and then sleeps while it settles, which takes no core."""

    def __init__(self, words: list[str], allocator: Allocator, idle_seconds: float) -> None:
        # Nothing else is inherited: MALLOC_CONF or GLIBC_TUNABLES would change the result.
        self.process = subprocess.Popen(words, env=allocator.preload(), bufsize=0,
                                        stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        self.patience = PATIENCE_SECONDS + idle_seconds
        self.stopped_for = ""
        self.worked = Figures()

    def usage(self) -> tuple[float, float]:
        """Its processor time and resident MiB; zeros once it has ended."""
        try:
            fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        except OSError:
            return 0, 0
        return ((int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK"),
                int(fields[21]) * os.sysconf("SC_PAGESIZE") / MIB)

    def work(self, most_seconds: float, most_mib: float) -> None:
        assert self.process.stdout
        deadline = time.monotonic() + self.patience + most_seconds
        output = select.poll()
        output.register(self.process.stdout, select.POLLIN)
        while not output.poll(POLL_SECONDS * 1000):
            seconds, mib = self.usage()
            if seconds > most_seconds:
                self.stopped_for = f"stopped after {most_seconds:.1f} s of processor time"
            elif mib > most_mib:
                self.stopped_for = f"stopped above {most_mib:.0f} MiB"
            elif time.monotonic() > deadline:
                self.stopped_for = "stopped, as it seems to hang"
            if self.stopped_for:
                self.process.terminate()
                return
        line = self.process.stdout.readline()
        if line:
            self.worked = figures_in(line)

    def result(self) -> Figures:
        try:
            output, errors = self.process.communicate(timeout=self.patience)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.communicate()
            return Figures(error="killed, as it hangs")
        status = self.process.returncode
        if status == 0 and output:
            return figures_in(output.splitlines()[-1], self.stopped_for)
        ending = signal.strsignal(-status) if status < 0 else f"exit status {status}"
        return Figures(error=f"{errors.decode(errors='replace').strip()} ({ending})".strip())


class Machine:
    """Hands out cores. A run starts only when those that are settling leave room for it."""

    def __init__(self, program: Path, cores: int, mib: int) -> None:
        self.program = program
        self.cores = cores
        self.mib = mib
        self.free_cores = threading.Semaphore(cores)
        self.lock = threading.Lock()  # guards the two below
        self.runs: dict[Run, float] = {}  # with the MiB that each may yet need
        self.is_closed = False

    def admit(self, load: Load, allocator: Allocator, settle: float, mib: float) -> Run:
        while True:
            with self.lock:
                if self.is_closed:
                    raise InterruptedError
                self.runs = {run: need for run, need in self.runs.items()
                             if run.process.poll() is None}
                taken = sum(max(need, run.usage()[1]) for run, need in self.runs.items())
                if not self.runs or taken + mib <= self.mib:
                    run = Run(command(self.program, load, settle), allocator,
                              settle + load.waves * load.pause / 1000)
                    self.runs[run] = mib
                    return run
            time.sleep(POLL_SECONDS)

    def work(self, load: Load, allocator: Allocator, settle: float, expected_mib: float,
             most_seconds: float) -> Run:
        """Returns when the run begins to settle. The caller holds one of `free_cores`."""
        run = self.admit(load, allocator, settle, expected_mib)
        run.work(most_seconds, self.mib / self.cores)
        with self.lock:
            self.runs[run] = 0
        return run

    def close(self) -> None:
        with self.lock:
            self.is_closed = True
            for run in self.runs:
                run.process.kill()
