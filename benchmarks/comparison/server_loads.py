"""Real servers under load. They listen on Unix sockets in a private folder, or not at all.

Each load is a context: it starts the server, drives it, and is entered when the load is over.
"""

import fcntl
import http.client
import os
import random
import select
import signal
import socket
import string
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from subprocess import TimeoutExpired

from .build import ROOT
from .processes import TIMEOUT_SECONDS, Child, Failure, find_program, run, started

SCRIPTS = ROOT / "benchmarks" / "servers"
SHUTDOWN_SECONDS = 10
VOCABULARY = 3_000

POSTGRES_CONNECTIONS = 32
POSTGRES_ROWS = 50_000
NGINX_CONNECTIONS = 400
NGINX_PAGE_BYTES = 100_000
REDIS_KEYS = 600_000
XZ_BYTES = 100_000
XZ_HEADER_BYTES = 12
SMALLEST_PIPE = 4096


@dataclass(frozen=True)
class Stage:
    """One run of one server on one allocator."""
    program: str
    preload: dict[str, str]
    scale: float
    scratch: Path
    user: str | None  # to run as, in place of root
    watch: Callable[[int], None]  # is told the server's first process

    def scaled(self, amount: int) -> int:
        return max(1, int(amount * self.scale))

    @contextmanager
    def serve(self, *arguments: str, stop: signal.Signals | None = None) -> Iterator[Child]:
        """The server must end cleanly: on the signal `stop`, or else at the end of its input."""
        with started([self.program, *arguments], self.preload, self.user, self.scratch) as server:
            self.watch(server.process.pid)
            try:
                yield server
            finally:
                # After a failure too: a server that is killed leaves its shared memory behind.
                if stop is not None:
                    server.process.send_signal(stop)
                    with suppress(TimeoutExpired):
                        server.process.wait(SHUTDOWN_SECONDS)
            server.finish()


Load = Callable[[Stage], AbstractContextManager[None]]


def sample_text(size: int) -> str:
    chance = random.Random(1)
    words = ["".join(chance.choices(string.ascii_lowercase, k=chance.randint(2, 10)))
             for _ in range(VOCABULARY)]
    return " ".join(chance.choices(words, k=size // 2))[:size]


def script(name: str, *flags: str) -> Load:
    """A script that prints a line when its load is over."""
    @contextmanager
    def load(stage: Stage) -> Iterator[None]:
        with stage.serve(*flags, str(SCRIPTS / name), str(stage.scale)) as server:
            server.read_line()
            yield

    return load


@contextmanager
def postgres(stage: Stage) -> Iterator[None]:
    tools, data = Path(stage.program).resolve().parent, str(stage.scratch / "data")
    with started([str(tools / "initdb"), "--no-sync", "--auth=trust", "--username=bench", data], {},
                 stage.user, stage.scratch) as initdb:
        initdb.finish()
    rows = stage.scaled(POSTGRES_ROWS)
    query = ("SELECT count(*) FROM (SELECT repeat(reverse(n::text), 8) "
             f"FROM generate_series(1, {rows}) n ORDER BY 1) sorted;")
    with stage.serve("-D", data, "-k", str(stage.scratch), "--listen_addresses=", "--jit=off",
                     "--work_mem=64MB", stop=signal.SIGINT) as server, ExitStack() as pool:
        server.await_words("ready to accept connections", on_errors=True)
        for _ in range(POSTGRES_CONNECTIONS):
            client = pool.enter_context(started(
                [str(tools / "psql"), "-XAt", "-v", "ON_ERROR_STOP=1", "-h", str(stage.scratch),
                 "-U", "bench", "postgres"], {}))
            client.write_line(query)
            if client.read_line() != f"{rows}\n":
                raise Failure(f"postgres did not sort {rows} rows")
        yield


@contextmanager
def nginx(stage: Stage) -> Iterator[None]:
    for name, text in (("page", sample_text(NGINX_PAGE_BYTES)),
                       ("nginx.conf", (SCRIPTS / "nginx.conf").read_text())):
        (stage.scratch / name).write_text(text)
        (stage.scratch / name).chmod(0o644)
    with stage.serve("-p", str(stage.scratch), "-c", "nginx.conf", "-e", "stderr",
                     stop=signal.SIGTERM) as server, ExitStack() as pool:
        server.await_words("start worker processes", on_errors=True)
        try:
            replies = []
            for _ in range(stage.scaled(NGINX_CONNECTIONS)):
                client = pool.enter_context(closing(http.client.HTTPConnection("localhost")))
                client.sock = socket.socket(socket.AF_UNIX)
                client.sock.settimeout(TIMEOUT_SECONDS)
                client.sock.connect(str(stage.scratch / "socket"))
                client.request("GET", "/page", headers={"Accept-Encoding": "gzip"})
                replies.append(client.getresponse())
            if not all(reply.status == http.HTTPStatus.OK and reply.read() for reply in replies):
                raise Failure("nginx did not send the page")
        except (OSError, http.client.HTTPException) as error:
            raise Failure(f"a request to nginx failed: {error!r}") from error
        yield


@contextmanager
def redis(stage: Stage) -> Iterator[None]:
    address, keys = str(stage.scratch / "socket"), str(stage.scaled(REDIS_KEYS))
    with stage.serve("--port", "0", "--unixsocket", address, "--save", "",
                     stop=signal.SIGTERM) as server:
        server.await_words("ready to accept connections")
        run(["redis-benchmark", "-s", address, "-q", "-t", "set", "-d", "600", "-c", "4",
             "-P", "64", "-r", keys, "-n", keys], {})
        if run(["redis-cli", "-s", address, "flushall"], {})[0] != "OK\n":
            raise Failure("redis refused FLUSHALL")
        yield


@contextmanager
def xz(stage: Stage) -> Iterator[None]:
    """Its output overfills a pipe, which holds it still at its peak."""
    with stage.serve("-T2", "-9") as server:
        assert server.process.stdout is not None
        fcntl.fcntl(server.process.stdout, fcntl.F_SETPIPE_SZ, SMALLEST_PIPE)
        server.write_line(sample_text(XZ_BYTES))
        server.close_input()
        # The stream's header may come early; what follows it comes when the work is done.
        os.read(server.process.stdout.fileno(), XZ_HEADER_BYTES)
        select.select([server.process.stdout], [], [])
        yield


@dataclass(frozen=True)
class Server:
    program: str
    package: str
    load: Load
    version_flag: str = "--version"
    check: Sequence[str] = ()  # arguments that succeed if all else is installed
    drops_root: bool = False
    settles: bool = True  # or else it ends with its load

    def find(self) -> str | None:
        return find_program(self.program, self.check or [self.version_flag])


SERVERS = {
    "postgres": Server("postgres", "postgresql", postgres, drops_root=True),
    "pandas": Server("/usr/bin/python3", "python3-pandas", script("frames.py"),
                     check=("-c", "import pandas")),
    "prefork": Server("/usr/bin/python3", "python3", script("prefork.py")),
    "nginx": Server("nginx", "nginx-light", nginx, version_flag="-v", drops_root=True),
    "ruby": Server("ruby", "ruby", script("pool.rb")),
    "node": Server("node", "nodejs", script("uploads.js", "--expose-gc")),
    "redis-flush": Server("redis-server", "redis-server", redis),
    "xz": Server("xz", "xz-utils", xz, settles=False),
}
