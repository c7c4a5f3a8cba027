"""Starts processes with control sockets, and talks to them with and without ebb-ctl."""

from __future__ import annotations

import ctypes
import fcntl
import json
import os
import re
import shutil
import socket
import struct
import subprocess
import threading
import time
import unittest
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from subjects import BUILT, INSTRUMENTED, PATIENCE, Case

CLONE_NEWNET, SIOCSIFFLAGS, IFF_UP = 0x40000000, 0x8914, 1
PR_SET_PTRACER, ANY_TRACER = 0x59616D61, -1
RELEASE = os.environ["EBB_TEST_VERSION"].encode() + b" "
USER, OTHER_USER, NOBODY = 54321, 54322, 65534


def isolate() -> bool:
    """Abstract sockets and ports belong to a network namespace, so with one of their own these
    tests meet no other process."""
    if ctypes.CDLL(None).unshare(CLONE_NEWNET) != 0:
        return False
    with socket.socket() as handle:
        fcntl.ioctl(handle, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
    return True


ISOLATED = isolate()
AS_ROOT = unittest.skipUnless(os.geteuid() == 0 and "libebbmalloc" in BUILT,
                              "needs root and the shared library")
UNSANITIZED = unittest.skipIf(INSTRUMENTED, "a sanitizer has threads and descriptors of its own")


def allow_tracing() -> None:
    """Of this process, where Yama would leave that to its ancestors."""
    ctypes.CDLL(None).prctl(PR_SET_PTRACER, ctypes.c_long(ANY_TRACER), 0, 0, 0)


def eventually(probe: Callable[[], Any]) -> Any:
    deadline = time.monotonic() + PATIENCE
    while not (result := probe()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return result


def addresses_of(pid: int) -> list[str]:
    table = Path("/proc/net/unix").read_text(errors="replace")
    return re.findall(rf" 00010000 \S+ \S+ +\d+ (.*ebbmalloc-{pid}-\w+\.sock)$", table, re.M)


def threads_of(pid: int) -> list[str]:
    return sorted(path.read_text().strip() for path in Path(f"/proc/{pid}/task").glob("*/comm"))


def answer(body: bytes, status: bytes = b"ok") -> bytes:
    return RELEASE + b"%s %d mock\0" % (status, len(body)) + body


def fetch(url: str, body: bytes | None = None) -> bytes:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(url, body, PATIENCE) as response:
        return bytes(response.read())


class ControlCase(Case):
    request = b""  # the last that a mock has heard

    def puppet(self, options: str = "control=on", *lines: str) -> "subprocess.Popen[str]":
        process = self.start([self.built("puppet")], options)
        assert process.stdout
        self.assertEqual(process.stdout.readline(), "0\n")
        for line in lines:
            self.assertEqual(self.tell(process, line), 0, line)
        return process

    def tell(self, process: "subprocess.Popen[str]", line: str) -> int:
        assert process.stdin and process.stdout
        os.write(process.stdin.fileno(), os.fsencode(line) + b"\n")
        return int(process.stdout.readline())

    def ctl(self, *words: object, status: int = 0, user: int | None = None,
            caller: Sequence[str] = ()) -> str:
        """Standard output, or standard error if it is to fail. `caller` goes before the command."""
        program = self.built("ebb-ctl")
        if user or caller:
            self.folder.chmod(0o755)
            program = Path(shutil.copy(program, self.folder))
        done = subprocess.run([*caller, program, *map(str, words)], cwd=self.folder, user=user,
                              text=True, capture_output=True, timeout=PATIENCE, check=False)
        self.assertEqual(done.returncode, status, done.stderr)
        return done.stderr if status else done.stdout

    def stats(self, pid: int, user: int | None = None) -> dict[str, Any]:
        heap = json.loads(self.ctl("stats", "--format=json", pid, user=user))
        self.assertEqual(heap["process_id"], pid)
        return dict(heap)

    def connect(self, pid: int) -> socket.socket:
        client = socket.socket(socket.AF_UNIX)
        self.addCleanup(client.close)
        client.connect(re.sub("^@", "\0", eventually(lambda: addresses_of(pid))[0]))
        # Only now: with a timeout, connect fails where it would wait for room in the backlog.
        client.settimeout(PATIENCE)
        return client

    def export(self, *flags: str) -> str:
        """Returns its URL."""
        exporter = self.start([self.built("ebb-ctl"), "export", *flags], "")
        assert exporter.stderr
        return str(re.findall(r"serving (\S+)/metrics", exporter.stderr.readline())[0])

    @contextmanager
    def mock(self, reply: Callable[[socket.socket], None], requests: int = 1) -> Iterator[None]:
        """A socket of this process in the folder, which takes so many requests."""
        path = self.folder / f"ebbmalloc-{os.getpid()}-00000000.sock"
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(str(path))
            listener.listen()

            def serve() -> None:
                for _ in range(requests):
                    with listener.accept()[0] as client:
                        self.request = client.recv(100)
                        reply(client)

            server = threading.Thread(target=serve, daemon=True)
            server.start()
            yield
            server.join(PATIENCE)
        path.unlink()
