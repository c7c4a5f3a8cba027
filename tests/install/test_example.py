"""The example server, plain and under TSan, with a bounded load on loopback."""

import http.client
import re
import subprocess
import time
import unittest
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from support import Case, environment, extract, make_repository, run

# Together these tables are several times the cache's budget.
LARGE = range(40000, 40040)


def squares(rows: int) -> str:
    return "".join(f"{i} {i * i}\n" for i in range(1, rows + 1))


class Example(Case):
    project: Path
    port: int

    @classmethod
    def setUpClass(cls) -> None:
        super().setUpClass()
        cls.project = make_repository(cls.scratch / "ebbmalloc") / "examples" / "server"

    def get(self, path: str, status: int = 200, method: str = "GET") -> tuple[str, str]:
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        try:
            connection.request(method, path)
            response = connection.getresponse()
            self.assertEqual(response.status, status)
            return response.read().decode(), response.getheader("X-Cache", "")
        finally:
            connection.close()

    def get_table(self, rows: int) -> str:
        text, cached = self.get(f"/squares/{rows}")
        self.assertTrue(text == squares(rows), f"the table of {rows} rows is wrong")
        return cached

    def resident(self) -> int:
        return int(extract(r"^ebb\w*_(?<!free_)resident_bytes (\d+)$", self.get("/metrics")[0],
                           re.MULTILINE))

    def listing(self) -> list[str]:
        return sorted(self.get("/cache")[0].splitlines())

    def exercise_tiers(self) -> None:
        self.assertEqual(self.listing(), [])
        # These two share a slot of the index.
        self.assertEqual([self.get_table(rows) for rows in (5, 1029, 5, 1029)],
                         ["miss", "miss", "hit", "hit"])
        self.assertEqual(self.listing(), ["1029 recent", "5 older"])
        self.get_table(6)
        self.get("/cache/demote", 204, "POST")
        self.assertEqual(self.listing(), ["1029 older", "6 older"])
        self.assertEqual(self.get_table(6), "hit")
        self.get("/cache", 204, "DELETE")
        self.assertEqual(self.listing(), [])
        self.assertEqual(self.get_table(6), "miss")

    def exercise_tenants(self) -> None:
        self.assertEqual(self.get("/squares/9?tenant=a%22b")[0], squares(9))
        metrics = self.get("/metrics")[0]
        for label in ('"a\\"b"', '"anonymous"'):
            self.assertIn(f"\nebbmalloc_heap_limit_bytes{{heap={label}}} {32 << 20}\n", metrics)
        for name in ("", "x" * 64):
            self.get(f"/squares/9?tenant={name}", 400)
        for number in range(63):
            self.get(f"/squares/9?tenant={number}", 200 if number < 62 else 400)

    def exercise(self) -> None:
        self.exercise_tiers()
        self.exercise_tenants()
        self.get("/", 404)
        self.get("/metrics", 405, "DELETE")
        for rows in ("0", "", "-1", "5x", "100001", str(2**32 + 1)):
            self.get(f"/squares/{rows}", 400)
        self.assertEqual([self.get_table(30000), self.get_table(30000)], ["miss", "hit"])

        load = [rows for large in LARGE for rows in (large, 1000, large, large % 7 + 1)]
        with ThreadPoolExecutor(6) as clients:
            self.assertIn("hit", list(clients.map(self.get_table, load)))
        self.assertEqual(self.get_table(30000), "miss", "the load should have evicted it")

        self.get_table(100000)
        busy = self.resident()
        self.assertGreater(busy, 6 << 20)
        deadline = time.monotonic() + 60
        while (quiet := self.resident()) > busy / 2:
            self.assertLess(time.monotonic(), deadline, f"{quiet} of {busy} bytes are resident")
            time.sleep(0.5)
        print(f"resident bytes fell from {busy} to {quiet}")

    def check(self, name: str, *options: str) -> None:
        build = self.project / f"build-{name}"
        run("meson", "setup", build, self.project, "-Dwerror=true", *options)
        run("ninja", "-C", build)
        errors = self.scratch / f"{name}.log"
        with errors.open("w") as log, subprocess.Popen(
                [build / "server", "0"], env=environment(), stdout=subprocess.PIPE, stderr=log,
                text=True) as server:
            try:
                assert server.stdout
                self.port = int(server.stdout.readline().rpartition(":")[2])
                self.exercise()
                server.terminate()
                server.wait(60)
            finally:
                server.kill()
                print(errors.read_text())
        self.assertEqual((server.returncode, errors.read_text()), (0, ""))

    def test_plain(self) -> None:
        # Unoptimised, it compiles far sooner. The subproject's test has an optimised build.
        self.check("plain", "-Doptimization=0", "-Debbmalloc:always_optimize=false")

    def test_under_tsan(self) -> None:
        self.check("tsan", "-Db_sanitize=thread")


if __name__ == "__main__":
    unittest.main()
