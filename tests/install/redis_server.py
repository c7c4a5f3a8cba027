"""Debian's Redis on a free port of the loopback address, for the length of a `with` block."""

from __future__ import annotations

import socket
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from support import Variables, environment, extract, run

Answer = TypeVar("Answer")


class Redis:
    def __init__(self, folder: Path, launcher: Sequence[Path] = (), options: Sequence[str] = (),
                 env: Variables | None = None) -> None:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = str(probe.getsockname()[1])
        self.address = ["-h", "127.0.0.1", "-p", port]
        self.process = subprocess.Popen(
            [*launcher, "redis-server", "--bind", "127.0.0.1", "--port", port, "--save", "",
             *options], cwd=folder, env=environment(env), stdin=subprocess.DEVNULL)

    def __enter__(self) -> Redis:
        try:
            self.wait_for_text(f"process_id:{self.process.pid}", "info", "server")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()

    def ask(self, *words: object) -> str:
        return run("redis-cli", *self.address, *words, status=None).stdout

    def wait_for(self, read: Callable[[], Answer], is_right: Callable[[Answer], bool]) -> Answer:
        deadline = time.monotonic() + 60
        while True:
            answer = read()
            if is_right(answer):
                return answer
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise AssertionError(f"status {self.process.returncode}, last answer {answer}")
            time.sleep(0.05)

    def wait_for_text(self, text: str, *words: str) -> None:
        self.wait_for(lambda: text in self.ask(*words), bool)

    def anonymous_bytes(self) -> int:
        rollup = Path(f"/proc/{self.process.pid}/smaps_rollup").read_text()
        return 1024 * int(extract(r"Anonymous: +(\d+)", rollup))
