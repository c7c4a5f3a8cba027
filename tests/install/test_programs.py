"""Real programs give the same output on ebbmalloc as on glibc's malloc."""

import random
import sys
import unittest
from pathlib import Path
from typing import Any

from redis_server import Redis
from support import EBB_RUN, HERE, Case, copy_source, extract, run

CXX = """
#include <algorithm>
#include <iostream>
#include <map>
#include <vector>
int main() {
    std::map<std::string, int> counts;
    for (std::string word; std::cin >> word;)
        counts[word]++;
    std::vector<std::pair<std::string, int>> rows(counts.begin(), counts.end());
    std::stable_sort(rows.begin(), rows.end(),
                     [](const auto &a, const auto &b) { return a.second > b.second; });
    for (const auto &[word, count] : rows)
        std::cout << word << ' ' << count << '\\n';
}
"""

SQL = """
CREATE TABLE t AS
  WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 100000)
  SELECT i, i * 7919 % 1000 AS k, printf('%d-%.*c', i * 31 % 977, i % 200, 'x') AS v FROM n;
CREATE INDEX by_value ON t(v);
DELETE FROM t WHERE i % 3 = 0;
VACUUM;
SELECT k, count(*), max(v), length(group_concat(v)) FROM t GROUP BY k;
PRAGMA integrity_check;
"""

PYTHON = """
import hashlib, json, zlib
from concurrent.futures import ThreadPoolExecutor

def build(seed):
    table = {str(i): ["x" * (i * seed % 300), i] for i in range(5000)}
    return table, zlib.compress(json.dumps(table).encode())

with ThreadPoolExecutor(4) as pool:
    for table, packed in pool.map(build, range(16)):
        assert json.loads(zlib.decompress(packed)) == table
        print(hashlib.sha256(packed).hexdigest())
"""

GIT = """
set -e
rm -rf .git
git init -q --initial-branch=main
git add .
git commit -qm First
git rm -qr --cached lib
git commit -qm Second
git -c pack.threads=2 gc -q --aggressive
git fsck --full
git log --patch --stat
"""


class Programs(Case):
    def assert_same(self, *command: object, **more: Any) -> None:
        expected = run(*command, **more)
        actual = run(EBB_RUN, *command, **more)
        self.assertGreater(len(expected.stdout), 1000)
        self.assertEqual(actual.stderr, expected.stderr)
        self.assertTrue(actual.stdout == expected.stdout, "the output differs")

    def test_preload_takes_effect(self) -> None:
        """Without this, the others could pass by comparing glibc with itself."""
        run("cc", HERE / "consumer" / "silent.c", "-o", self.scratch / "silent")
        self.assert_on_ebbmalloc(EBB_RUN, self.scratch / "silent")

    def test_gxx(self) -> None:
        self.assert_same("g++", "-std=c++17", "-O1", "-S", "-xc++", "-", "-o", "-", input=CXX)

    def test_sqlite3(self) -> None:
        self.assert_same("sqlite3", "-bail", ":memory:", input=SQL)

    def test_python3_with_threads(self) -> None:
        self.assert_same(sys.executable, "-c", PYTHON, env={"PYTHONMALLOC": "malloc"})

    def test_git(self) -> None:
        env = {"GIT_CONFIG_GLOBAL": "/dev/null", "GIT_CONFIG_NOSYSTEM": "1"}
        for role in ("AUTHOR", "COMMITTER"):
            env.update({f"GIT_{role}_NAME": "Test", f"GIT_{role}_EMAIL": "test@example.invalid",
                        f"GIT_{role}_DATE": "2020-01-01T00:00:00Z"})
        self.assert_same("sh", "-c", GIT, cwd=copy_source(self.scratch / "tree"), env=env,
                         text=False)

    def test_parallel_sort(self) -> None:
        generator = random.Random(1)
        lines = self.scratch / "lines"
        lines.write_text("".join(f"{generator.getrandbits(64):x}\n" for _ in range(600000)))
        self.assert_same("sort", "--parallel=2", lines, env={"LC_ALL": "C"})

    def test_stress_ng(self) -> None:
        done = run(EBB_RUN, "stress-ng", "--malloc", "2", "--malloc-pthreads", "4", "--verify",
                   "--malloc-max", "4096", "--timeout", "3", "--verbose", cwd=self.scratch)
        log = done.stdout + done.stderr
        self.assertIn(" successful run completed", log)
        # stress-ng restarts a worker that crashes, and mentions it only when verbose.
        self.assertNotRegex(log, "ebbmalloc|fail:|child died|SIGSEGV|SIGABRT")

    def redis_digest(self, *launcher: Path) -> str:
        # Redis has had to be asked for DEBUG since version 7. An older redis-benchmark sends a
        # varying number of requests when it pipelines them.
        version = int(extract(r"v=(\d+)", run("redis-server", "--version").stdout))
        debug = ["--enable-debug-command", "yes"] if version >= 7 else []
        load = ["-n", "8000", "-P", "10"] if version >= 7 else ["-n", "2000"]
        with Redis(self.scratch, launcher, debug) as redis:
            redis.ask("debug", "populate", "50000", "key", "300")
            # Without -r every request of a test is the same, so their order doesn't matter.
            run("redis-benchmark", *redis.address, "-q", *load, "-c", "20", "-d", "500",
                "-t", "set,get,incr,lpush,rpush,lpop,sadd,hset,lrange_100,mset")
            self.assertIn("started", redis.ask("bgsave"))
            redis.wait_for_text("rdb_bgsave_in_progress:0", "info", "persistence")
            self.assertIn("rdb_last_bgsave_status:ok", redis.ask("info", "persistence"))
            self.assertEqual(redis.ask("debug", "reload", "nosave"), "OK\n")
            digest = redis.ask("debug", "digest")
            self.assertGreater(int(redis.ask("dbsize")), 50000)
            redis.ask("shutdown", "nosave")
            self.assertEqual(redis.process.wait(60), 0)
        (self.scratch / "dump.rdb").unlink()
        return digest

    def test_redis_server(self) -> None:
        self.assertEqual(self.redis_digest(EBB_RUN), self.redis_digest())


if __name__ == "__main__":
    unittest.main()
