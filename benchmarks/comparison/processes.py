"""Child processes: bounded in time, in a clean environment, and never left behind."""

import glob
import os
import re
import shutil
import signal
import subprocess
import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

TIMEOUT_SECONDS = 180
QUOTED_CHARACTERS = 400


class Failure(Exception):
    """Something could not be measured. The message is for the user."""


def environment(extra: Mapping[str, str]) -> dict[str, str]:
    """Little is inherited, so that a stray MALLOC_CONF or GLIBC_TUNABLES tunes nobody."""
    kept = {name: os.environ[name] for name in ("PATH", "LD_LIBRARY_PATH") if name in os.environ}
    return {**kept, "LC_ALL": "C", **extra}


def quote(text: str) -> str:
    return " ".join(text[-QUOTED_CHARACTERS:].split())


class Child:
    """A process in a group of its own, with pipes to all three streams."""

    def __init__(self, command: Sequence[str], extra: Mapping[str, str],
                 folder: Path | None) -> None:
        self.name = os.path.basename(command[0])
        self.timed_out = False
        self.skipped = ""
        try:
            self.process = subprocess.Popen(
                command, env=environment(extra), text=True, errors="replace",
                stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE,
                start_new_session=True, cwd=folder)
        except OSError as error:
            raise Failure(f"cannot run {command[0]}: {error.strerror}") from error

    def kill(self) -> None:
        if self.process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)

    def time_out(self) -> None:
        self.timed_out = True
        self.kill()

    def write_line(self, text: str = "") -> None:
        assert self.process.stdin is not None
        # A child that has died is reported by the read that follows.
        with suppress(BrokenPipeError):
            os.write(self.process.stdin.fileno(), f"{text}\n".encode())

    def skip_errors_until(self, word: str) -> None:
        assert self.process.stderr is not None
        for line in self.process.stderr:
            self.skipped += line
            if word in line:
                return

    def read_line(self) -> str:
        assert self.process.stdout is not None
        line = self.process.stdout.readline()
        if not line:
            self.finish()
            raise Failure(f"{self.name} ended early")
        return line

    def finish(self, text: str = "", statuses: Collection[int] = (0,)) -> tuple[str, str]:
        """Sends `text`, waits for a clean exit, and returns standard output and error."""
        output, errors = self.process.communicate(text)
        status = self.process.returncode
        if self.timed_out:
            raise Failure(f"{self.name} took more than {TIMEOUT_SECONDS} s")
        # The dynamic linker only warns of a library that it can't preload, and carries on.
        if refusal := re.search(r"object '.*' from LD_PRELOAD cannot be preloaded.*", errors):
            raise Failure(refusal[0])
        if status not in statuses:
            ending = f"signal {-status}" if status < 0 else f"status {status}"
            said = quote(self.skipped + errors or output)
            raise Failure(f"{self.name} ended with {ending}: {said}")
        return output, errors


@contextmanager
def started(command: Sequence[str], extra: Mapping[str, str],
            seconds: float | None = TIMEOUT_SECONDS,
            folder: Path | None = None) -> Iterator[Child]:
    """`seconds` is None for a command that has time limits of its own."""
    child = Child(command, extra, folder)
    watchdog = threading.Timer(seconds or threading.TIMEOUT_MAX, child.time_out)
    watchdog.daemon = True
    with child.process:
        try:
            watchdog.start()
            yield child
        finally:
            watchdog.cancel()
            child.kill()


def run(command: Sequence[str], extra: Mapping[str, str], text: str = "") -> tuple[str, str]:
    with started(command, extra) as child:
        return child.finish(text)


def find_program(name: str, check: Sequence[str]) -> str | None:
    """Its path, if it is installed and succeeds with the arguments `check`."""
    # Debian's own come first, and it keeps some off an ordinary user's path.
    folders = ["/usr/bin", os.environ.get("PATH", os.defpath), "/usr/sbin",
               *sorted(glob.glob("/usr/lib/postgresql/*/bin"), reverse=True)]
    program = shutil.which(name, path=os.pathsep.join(folders))
    with suppress(Failure):
        if program is not None:
            run([program, *check], {})
            return program
    return None
