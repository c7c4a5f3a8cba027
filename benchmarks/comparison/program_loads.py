"""The real programs, and the work that each is given. A full run takes about a second."""

import hashlib
import os
import shutil
import socket
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from .build import ROOT
from .inputs import Inputs
from .processes import Child, Failure, find_program, run, started

BENCHMARKS = ROOT / "benchmarks"
SCRIPTS = BENCHMARKS / "programs"
LOOPBACK = "127.0.0.1"
PYTHON = "/usr/bin/python3"  # Debian's, which has its packages

SQLITE_ROWS = 100_000
REDIS_REQUESTS = 100_000  # of each command
REDIS_PIPELINE = 64
ROCKSDB_KEYS = 60_000  # for each thread
IMAGE_SIDE = 2_400
QUERY_ROWS = 20_000
STEADY_QUERIES = 30
SLOW_QUERIES = 10
SLOW_GAP_SECONDS = 0.3
# PostgreSQL refuses to be root. It keeps root's way to the files, the allocator among them.
NOT_ROOT = ("setpriv", "--reuid=nobody", "--inh-caps=+dac_override",
            "--ambient-caps=+dac_override") if os.geteuid() == 0 else ()


@dataclass(frozen=True)
class Outcome:
    output: str  # the same on every allocator
    seconds: float | None = None  # as a client sees them, in place of the process's life


@dataclass(frozen=True)
class Trial:
    """One run of one program."""
    launcher: Sequence[str]  # runs the command that follows it on some allocator
    settings: Mapping[str, str]
    program: str
    inputs: Inputs
    scratch: Path

    def scaled(self, amount: int) -> int:
        return max(1, int(amount * self.inputs.scale))

    def start(self, *arguments: object, through: Sequence[str] = (),
              **variables: str) -> AbstractContextManager[Child]:
        return started([*self.launcher, *through, self.program, *map(str, arguments)],
                       {**self.settings, **variables}, folder=self.scratch)


Load = Callable[[Trial], Outcome]


def command(*arguments: str, **variables: str) -> Load:
    """`<name` stands for an input and SCALE for the scale. The file `out` counts as output."""
    def load(trial: Trial) -> Outcome:
        words = [trial.inputs[word[1:]] if word.startswith("<")
                 else trial.inputs.scale if word == "SCALE" else word for word in arguments]
        with trial.start(*words, through=(), **variables) as child:
            output, _ = child.finish()
        if (trial.scratch / "out").exists():
            output += hashlib.sha256((trial.scratch / "out").read_bytes()).hexdigest()
        return Outcome(output)

    return load


def script(name: str, *flags: str, **variables: str) -> Load:
    return command(*flags, str(SCRIPTS / name), "SCALE", **variables)


def compiler(trial: Trial) -> Outcome:
    # One file can't be compiled in part, so a shortened run leaves out the optimiser.
    return command("-std=c++17", "-O2" if trial.inputs.scale >= 1 else "-O0", "-S", "-o", "-",
                   f"-I{BENCHMARKS}", str(BENCHMARKS / "workloads/objects.cpp"))(trial)


def images(trial: Trial) -> Outcome:
    side = 16 + int(IMAGE_SIDE * trial.inputs.scale ** 0.5)
    return command("convert", "-size", f"{side}x{side}", "gradient:red-blue", "-rotate", "90",
                   "-flop", "-sample", "120%", "-flip", "-border", "8x8", "-roll", "+90+40",
                   "-scale", "50%", "-depth", "8", "ppm:out")(trial)


def xz(trial: Trial) -> Outcome:
    shutil.copy(trial.inputs["short.log"], trial.scratch / "log")
    with trial.start("-6", "log") as child:
        child.finish()
    return Outcome(hashlib.sha256((trial.scratch / "log.xz").read_bytes()).hexdigest())


def sqlite(trial: Trial) -> Outcome:
    rows = trial.scaled(SQLITE_ROWS)
    with trial.start("-bail", "-init", os.devnull, ":memory:") as child:
        # In this order: the pragma drops the temporary table that holds the parameters.
        output, _ = child.finish(f"PRAGMA temp_store = MEMORY;\n.parameter set @rows {rows}\n"
                                 + (SCRIPTS / "orders.sql").read_text())
    if not output.startswith(f"{rows}\n"):
        raise Failure(f"sqlite3 did not insert {rows} rows")
    return Outcome(output)


def converse(trial: Trial, server: Child, query: str, slow: bool) -> Outcome:
    """Times the answers, each a line with the word `answer`. The first waits for the start."""
    answers, seconds = [], []
    for _ in range(1 + trial.scaled(SLOW_QUERIES if slow else STEADY_QUERIES)):
        start = time.perf_counter()
        server.write_line(query)
        answers.append(server.await_words("answer"))
        seconds.append(time.perf_counter() - start)
        time.sleep(SLOW_GAP_SECONDS * trial.inputs.scale if slow else 0)
    server.finish()
    return Outcome("".join(answers), sum(seconds[1:]))


def sqlite_slow(trial: Trial) -> Outcome:
    with trial.start("-bail", "-init", os.devnull, "-cmd", "PRAGMA temp_store = MEMORY",
                     ":memory:") as server:
        return converse(trial, server, (
            "SELECT 'answer', length(group_concat(note)) FROM (SELECT DISTINCT printf('%x %.*c', "
            f"value * 48271 % 1000003, 100, 'n') AS note FROM generate_series(1, {QUERY_ROWS}) "
            "ORDER BY 1);"), slow=True)


def postgres(slow: bool) -> Load:
    """One backend, with its queries on standard input."""
    def load(trial: Trial) -> Outcome:
        initdb = str(Path(trial.program).resolve().with_name("initdb"))
        cluster = trial.inputs.made("cluster", lambda draft: run(
            [*NOT_ROOT, initdb, "--no-sync", "--auth=trust", "--wal-segsize=1", str(draft)], {}))
        run(["cp", "-a", str(cluster), str(trial.scratch / "data")], {})
        with trial.start("--single", "-D", trial.scratch / "data", "--jit=off", "--fsync=off",
                         "--work_mem=64MB", "postgres", through=NOT_ROOT) as server:
            return converse(trial, server, (
                "SELECT 'answer ' || length(string_agg(note, '')) FROM (SELECT DISTINCT "
                f"repeat(reverse(n::text), 20) AS note FROM generate_series(1, {QUERY_ROWS}) n "
                "ORDER BY 1) notes;"), slow)

    return load


def rocksdb(trial: Trial) -> Outcome:
    keys = trial.scaled(ROCKSDB_KEYS)
    command("--benchmarks=fillrandom,readrandom,readseq", "--db=db", f"--num={keys}", "--threads=2",
            "--seed=1", "--value_size=200", "--write_buffer_size=8388608",
            "--compression_type=none", "--disable_wal=1")(trial)
    # Which thread writes a key last varies, and so do the values.
    return Outcome(run(["ldb", f"--db={trial.scratch}/db", "scan", "--hex", "--no_value"], {})[0])


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


def redis(trial: Trial) -> Outcome:
    """The memory is the server's and the time is the client's, which keeps its own malloc."""
    port = str(free_port())
    address = ["-h", LOOPBACK, "-p", port]
    with trial.start("--bind", LOOPBACK, "--port", port, "--save", "",
                     "--appendonly", "no") as server:
        # Its own word, not an open port, shows that the load will reach this server.
        server.await_words("ready to accept connections")
        start = time.perf_counter()
        run(["redis-benchmark", *address, "-q", "-t", "set,get,lpush,lpop,sadd,hset", "-d", "200",
             "-c", "4", "-P", str(REDIS_PIPELINE), "-r", str(REDIS_REQUESTS),
             "-n", str(trial.scaled(REDIS_REQUESTS))], {})
        seconds = time.perf_counter() - start
        # The client picks keys by its clock, but gives them all one value.
        values, _ = run(["redis-cli", *address, "eval", (
            "local seen, all = {}, {} for _, value in ipairs(redis.call('hvals', 'myhash')) do "
            "if not seen[value] then seen[value] = true all[#all + 1] = value end end return all"),
            "0"], {})
        run(["redis-cli", *address, "shutdown", "nosave"], {})
        server.finish()
    return Outcome(values, seconds)


@dataclass(frozen=True)
class Program:
    command: str
    package: str
    load: Load
    check: Sequence[str] = ("--version",)  # arguments that succeed if all else is installed
    slow: bool = False  # mostly asleep

    def find(self) -> str | None:
        return find_program(self.command, self.check)


LINK = ("-shared", "--gc-sections", "-o", "out", "<tables.o")
PROGRAMS = {
    "compiler": Program("g++", "g++", compiler),
    "clang": Program("clang", "clang", command("-O2", "-S", "-o", "-", "<functions.c")),
    "assembler": Program("as", "binutils", command("-o", "out", "<tables.s")),
    "gold": Program("ld.gold", "binutils", command(*LINK)),
    "lld": Program("ld.lld", "lld", command(*LINK)),
    "cpython": Program(PYTHON, "python3",
                       script("catalogue.py", PYTHONMALLOC="malloc", PYTHONHASHSEED="0")),
    "perl": Program("perl", "perl", script("hashes.pl", PERL_HASH_SEED="1")),
    "ruby": Program("ruby", "ruby", script("reports.rb")),
    "lua": Program("lua5.4", "lua5.4", script("trees.lua"), ["-v"]),
    # Without extensions: PHP loads them with RTLD_DEEPBIND, which goes past a bare preload.
    "php": Program("php", "php-cli",
                   script("carts.php", "-n", "-d", "memory_limit=-1", USE_ZEND_ALLOC="0"),
                   ["-n", "--version"]),
    "r": Program("Rscript", "r-base-core", script("frames.R", "--vanilla")),
    "z3": Program("z3", "z3", command("<circuit.smt2")),
    "numpy": Program(PYTHON, "python3-numpy", script("arrays.py", OPENBLAS_NUM_THREADS="1"),
                     ["-c", "import numpy"]),
    "images": Program("gm", "graphicsmagick", images, ["version"]),
    "sort": Program("sort", "coreutils", command("-o", "out", "<long.log")),
    "jq": Program("jq", "jq", command(
        "-c", "group_by(.team) | map({team: .[0].team, tags: map(.tags[]) | unique | length})",
        "<records.json")),
    "awk": Program("gawk", "gawk", command(
        "{ seen[$1] = $0; pairs[$2 $3]++ } END { print length(seen), length(pairs) }",
        "<medium.log")),
    "xmllint": Program("xmllint", "libxml2-utils", command(
        "--xpath", "count(//book[@year > 1950]/title)", "<shelf.xml")),
    "xz": Program("xz", "xz-utils", xz),
    "sqlite": Program("sqlite3", "sqlite3", sqlite),
    "sqlite-slow": Program("sqlite3", "sqlite3", sqlite_slow, slow=True),
    "postgres": Program("postgres", "postgresql", postgres(slow=False)),
    "postgres-slow": Program("postgres", "postgresql", postgres(slow=True), slow=True),
    "redis": Program("redis-server", "redis-server", redis),
    "rocksdb": Program("db_bench", "rocksdb-tools", rocksdb),
}
