"""The real programs, and the work that each is given. At a scale of 1 it takes about a second."""

import os
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from .build import ROOT
from .contest import Contest
from .inputs import Inputs
from .measure import Job
from .processes import find_program, run

BENCHMARKS = ROOT / "benchmarks"
SCRIPTS = BENCHMARKS / "programs"
PYTHON = "/usr/bin/python3"  # Debian's, which has its packages

SQLITE_ROWS = 100_000
ROCKSDB_KEYS = 60_000  # for each thread
IMAGE_SIDE = 2_400
QUERY_ROWS = 20_000
STEADY_QUERIES = 30
SLOW_QUERIES = 10
SLOW_PERIOD_SECONDS = 0.4
LEAST_REAL_SCALE = 0.1  # below it, a run only shows that everything works
# PostgreSQL refuses to be root. It keeps root's way to the files, the allocator among them.
NOT_ROOT = ("setpriv", "--reuid=nobody", "--inh-caps=+dac_override",
            "--ambient-caps=+dac_override") if os.geteuid() == 0 else ()
# The client only passes on a file, so nearly all the work is the server's.
REDIS_SESSION = """
"$0" --port 0 --unixsocket socket --save '' >log &
unset LD_PRELOAD
ask() { redis-cli -s socket "$@"; }
until ask ping </dev/null >/dev/null 2>&1; do kill -0 $! || exit; done
ask --pipe && ask dbsize && ask scard set && ask hget hash 7 && ask shutdown nosave && wait $!
"""


@dataclass(frozen=True)
class Trial:
    """What a load is made from."""
    program: str
    inputs: Inputs

    def scaled(self, amount: int) -> int:
        return max(1, int(amount * self.inputs.scale))

    def text(self, name: str, text: str) -> Path:
        path = self.inputs.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return path

    def sibling(self, name: str) -> str:
        return str(Path(self.program).resolve().with_name(name))


Load = Callable[[Trial], Job]


def command(*arguments: str, **variables: str) -> Load:
    """`<name` stands for an input and SCALE for the scale. The file `out` counts as output."""
    def load(trial: Trial) -> Job:
        words = [str(trial.inputs[word[1:]] if word.startswith("<")
                     else trial.inputs.scale if word == "SCALE" else word) for word in arguments]
        return Job([trial.program, *words], variables,
                   check="cat out" if {"out", "ppm:out"} & set(arguments) else "")

    return load


def script(name: str, *flags: str, **variables: str) -> Load:
    return command(*flags, str(SCRIPTS / name), "SCALE", **variables)


def compiler(trial: Trial) -> Job:
    # One file can't be compiled in part, so the shortest runs leave out the optimiser.
    return command("-std=c++17", "-O2" if trial.inputs.scale >= LEAST_REAL_SCALE else "-O0", "-S",
                   "-o", "-", f"-I{BENCHMARKS}", str(BENCHMARKS / "workloads/objects.cpp"))(trial)


def images(trial: Trial) -> Job:
    side = 16 + int(IMAGE_SIDE * trial.inputs.scale ** 0.5)
    return command("convert", "-size", f"{side}x{side}", "gradient:red-blue", "-rotate", "90",
                   "-flop", "-sample", "120%", "-flip", "-border", "8x8", "-roll", "+90+40",
                   "-scale", "50%", "-depth", "8", "ppm:out")(trial)


def sqlite(trial: Trial) -> Job:
    # In this order: the pragma drops the temporary table that holds the parameters.
    text = (f"PRAGMA temp_store = MEMORY;\n.parameter set @rows {trial.scaled(SQLITE_ROWS)}\n"
            + (SCRIPTS / "orders.sql").read_text())
    return Job([trial.program, "-bail", "-init", os.devnull, ":memory:"],
               input=trial.text("orders.sql", text))


def slowly(trial: Trial, query: str, words: Sequence[str]) -> Job:
    """The program gets the query again and again, and sleeps in between."""
    period = SLOW_PERIOD_SECONDS if trial.inputs.scale >= LEAST_REAL_SCALE else 0
    feed = f'echo "$query"; sleep {period}; ' * trial.scaled(SLOW_QUERIES)
    return Job(["sh", "-c", f'query=$0; (unset LD_PRELOAD; {feed}) | "$@"', query, *words])


def sqlite_slow(trial: Trial) -> Job:
    return slowly(trial, (
        "SELECT length(group_concat(note)) FROM (SELECT DISTINCT printf('%x %.*c', "
        f"value * 48271 % 1000003, 100, 'n') AS note FROM generate_series(1, {QUERY_ROWS}) "
        "ORDER BY 1);"),
        [trial.program, "-bail", "-init", os.devnull, "-cmd", "PRAGMA temp_store = MEMORY",
         ":memory:"])


def copy_of_cluster(trial: Trial) -> str:
    """A line for the shell that makes PostgreSQL's folder `data`."""
    cluster = trial.inputs.made("cluster", lambda draft: run(
        [*NOT_ROOT, trial.sibling("initdb"), "--no-sync", "--auth=trust", "--username=bench",
         "--wal-segsize=1", str(draft)], {}))
    return shlex.join(["cp", "-a", str(cluster), "data"])


def postgres(slow: bool) -> Load:
    """One backend, with its queries on standard input."""
    def load(trial: Trial) -> Job:
        words = [*NOT_ROOT, trial.program, "--single", "-D", "data", "--jit=off", "--fsync=off",
                 "--exit_on_error=on", "--work_mem=64MB", "postgres"]
        query = ("SELECT length(string_agg(note, '')) FROM (SELECT DISTINCT "
                 f"repeat(reverse(n::text), 20) AS note FROM generate_series(1, {QUERY_ROWS}) n "
                 "ORDER BY 1) notes;")
        job = slowly(trial, query, words) if slow else Job(
            words, input=trial.text("queries.sql", f"{query}\n" * trial.scaled(STEADY_QUERIES)))
        return replace(job, prepare=copy_of_cluster(trial))

    return load


def rocksdb(trial: Trial) -> Job:
    # Which thread writes a key last varies, and so do the values.
    return Job([trial.program, "--benchmarks=fillrandom,readrandom,readseq", "--db=db",
                f"--num={trial.scaled(ROCKSDB_KEYS)}", "--threads=2", "--seed=1",
                "--value_size=200", "--write_buffer_size=8388608", "--compression_type=none",
                "--disable_wal=1"], check="ldb --db=db scan --hex --no_value")


def redis(trial: Trial) -> Job:
    # On one processor: otherwise the time depends on whether the scheduler parts the two.
    return Job(["taskset", "-c", str(max(os.sched_getaffinity(0))), "sh", "-c", REDIS_SESSION,
                trial.program], input=trial.inputs["commands.resp"])


@dataclass(frozen=True)
class Program:
    command: str
    package: str
    load: Load
    check: Sequence[str] = ("--version",)  # arguments that succeed if all else is installed
    slow: bool = False  # mostly asleep

    def find(self) -> str | None:
        return find_program(self.command, self.check)


def installed_jobs(contest: Contest, programs: Mapping[str, Program],
                   scale: float) -> dict[str, Job]:
    inputs, jobs = Inputs(contest.build_dir, scale), {}
    for name in filter(contest.wants, programs):
        if path := programs[name].find():
            with contest.attempt(name):
                jobs[name] = programs[name].load(Trial(path, inputs))
        else:
            contest.skip(f"{name}: not installed (Debian package {programs[name].package})")
    return jobs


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
    "xz": Program("xz", "xz-utils", command("-6", "-c", "<short.log")),
    "sqlite": Program("sqlite3", "sqlite3", sqlite),
    "sqlite-slow": Program("sqlite3", "sqlite3", sqlite_slow, slow=True),
    "postgres": Program("postgres", "postgresql", postgres(slow=False)),
    "postgres-slow": Program("postgres", "postgresql", postgres(slow=True), slow=True),
    "redis": Program("redis-server", "redis-server", redis),
    "rocksdb": Program("db_bench", "rocksdb-tools", rocksdb),
}
