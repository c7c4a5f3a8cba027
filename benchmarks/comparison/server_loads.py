"""Real servers and their loads. They listen on Unix sockets in a private folder, or not at all."""

import random
import shlex
import string
import sys

from .build import ROOT
from .measure import Job
from .program_loads import NOT_ROOT, PYTHON, Load, Program, Trial, copy_of_cluster

SCRIPTS = ROOT / "benchmarks" / "servers"
VOCABULARY = 3_000

POSTGRES_CONNECTIONS = 32
POSTGRES_ROWS = 50_000
NGINX_CONNECTIONS = 400
NGINX_PAGE_BYTES = 100_000
REDIS_KEYS = 600_000
XZ_BYTES = 100_000


def sample_text(size: int) -> str:
    chance = random.Random(1)
    words = ["".join(chance.choices(string.ascii_lowercase, k=chance.randint(2, 10)))
             for _ in range(VOCABULARY)]
    return " ".join(chance.choices(words, k=size // 2))[:size]


def script(name: str, *flags: str) -> Load:
    """A script that loads itself, prints a line, and waits for input that never comes."""
    def load(trial: Trial) -> Job:
        return Job(["sh", "-c", ': >started; exec "$@" <>silence 1<>done', "sh", trial.program,
                    *flags, str(SCRIPTS / name), str(trial.inputs.scale)],
                   prepare="mkfifo silence done", ready="test -e started", load="read line <done")

    return load


def postgres(trial: Trial) -> Job:
    rows = trial.scaled(POSTGRES_ROWS)
    query = ("SELECT count(*) FROM (SELECT repeat(reverse(n::text), 8) "
             f"FROM generate_series(1, {rows}) n ORDER BY 1) sorted;")
    place = '-h "$PWD/data" -U bench -d postgres'
    return Job([*NOT_ROOT, trial.program, "-D", "data", "-k", ".", "--listen_addresses=",
                "--jit=off", "--fsync=off", "--work_mem=64MB"],
               prepare=copy_of_cluster(trial),
               ready=f"{shlex.quote(trial.sibling('pg_isready'))} {place}", load=f"""
        for client in $(seq {POSTGRES_CONNECTIONS}); do
            mkfifo $client
            (echo '{query}'; exec sleep infinity) |
                {shlex.quote(trial.sibling('psql'))} -XAt -v ON_ERROR_STOP=1 {place} >$client &
            read rows <$client && [ "$rows" = {rows} ] || exit
        done""")


def nginx(trial: Trial) -> Job:
    page = trial.text("page", sample_text(NGINX_PAGE_BYTES))
    return Job([*NOT_ROOT, trial.program, "-p", ".", "-c", "nginx.conf", "-e", "stderr"],
               prepare=shlex.join(["cp", str(page), str(SCRIPTS / "nginx.conf"), "."]),
               ready="test -s nginx.pid",
               load=shlex.join([sys.executable, str(SCRIPTS / "slow_clients.py"), "socket",
                                str(trial.scaled(NGINX_CONNECTIONS))]))


def redis(trial: Trial) -> Job:
    keys = trial.scaled(REDIS_KEYS)
    return Job([trial.program, "--port", "0", "--unixsocket", "socket", "--save", ""],
               ready="redis-cli -s socket ping",
               load=f"redis-benchmark -s socket -q -t set -d 600 -c 4 -P 64 -r {keys} -n {keys} && "
                    '[ "$(redis-cli -s socket flushall)" = OK ]')


def xz(trial: Trial) -> Job:
    """It ends with its load, and so has only a peak."""
    return Job([trial.program, "-T2", "-9"], input=trial.text("text", sample_text(XZ_BYTES)))


SERVERS = {
    "postgres": Program("postgres", "postgresql", postgres),
    "pandas": Program(PYTHON, "python3-pandas", script("frames.py"), ["-c", "import pandas"]),
    "prefork": Program(PYTHON, "python3", script("prefork.py")),
    "nginx": Program("nginx", "nginx-light", nginx, ["-v"]),
    "ruby": Program("ruby", "ruby", script("pool.rb")),
    "node": Program("node", "nodejs", script("uploads.js", "--expose-gc")),
    "redis-flush": Program("redis-server", "redis-server", redis),
    "xz": Program("xz", "xz-utils", xz),
}
