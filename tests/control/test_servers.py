"""Unmodified servers under ebb-run, looked at with the tools that operators use."""

import json
import os
import re
import shutil
import socket
import subprocess
from collections import Counter
from pathlib import Path

from puppets import AS_ROOT, NOBODY, USER, ControlCase, eventually, fetch
from subjects import MIB, PATIENCE, main

KEYS, VALUE_BYTES = 16384, 4000


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


class Servers(ControlCase):
    def need(self, name: str) -> str:
        path = shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin")
        if not path:
            self.skipTest(f"{name} is not installed")
        return path

    def serve(self, *command: object, on_ebbmalloc: bool = True) -> int:
        launcher = [str(self.built("ebb-run")), "--control"] if on_ebbmalloc else []
        server = subprocess.Popen([*launcher, *map(str, command)], cwd=self.folder,
                                  stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        self.addCleanup(server.wait, PATIENCE)
        self.addCleanup(server.terminate)
        return server.pid

    def tool(self, name: str, *words: object, text: str = "") -> str:
        done = subprocess.run([self.need(name), *map(str, words)], cwd=self.folder, input=text,
                              text=True, capture_output=True, timeout=PATIENCE, check=False,
                              env=os.environ | {"PPROF_TMPDIR": str(self.folder)})
        self.assertEqual(done.returncode, 0, done.stdout + done.stderr)
        return done.stdout

    def redis(self, *words: object) -> None:
        self.assertEqual(self.tool("redis-cli", "-s", "redis.sock", *words), "OK\n")

    def start_redis(self) -> int:
        pid = self.serve(self.need("redis-server"), "--port", 0, "--unixsocket", "redis.sock",
                         "--save", "", "--enable-debug-command", "local")
        eventually((self.folder / "redis.sock").exists)
        return pid

    def assert_names_redis(self, source: str) -> None:
        table = self.tool("go", "tool", "pprof", "-top", "-unit=MB", source)
        sizes = {name: float(size)
                 for size, name in re.findall(r" ([\d.]+)MB +\S+% +(\w+)$", table, re.M)}
        self.assert_near(sizes["debugCommand"], KEYS * VALUE_BYTES / MIB, 0.25)

    def test_redis_is_seen_profiled_and_trimmed(self) -> None:
        pid = self.start_redis()
        empty = self.stats(pid)
        self.assertEqual(empty["replaces_malloc"], 1)
        self.ctl("set", pid, "profile=on,profile_rate=64K,decay=off")
        self.redis("debug", "populate", KEYS, "key", VALUE_BYTES)
        grown = self.stats(pid)["live_bytes"] - empty["live_bytes"]
        self.assert_near(grown, KEYS * VALUE_BYTES, 0.1)
        self.ctl("profile", pid, "heap.pb.gz")
        self.assert_names_redis("heap.pb.gz")
        # Not by FLUSHALL, after which Redis asks for a trim itself.
        self.redis("eval", "for _, key in ipairs(redis.call('keys', '*')) do "
                           "redis.call('del', key) end return 'OK'", 0)
        before = self.stats(pid)["process_resident_bytes"]
        self.ctl("trim", pid)
        self.assertLess(self.stats(pid)["process_resident_bytes"], before - 50 * MIB)
        if os.geteuid() == 0:
            self.assertIn("permission denied", self.ctl("stats", pid, status=1, user=USER))

    def test_top_agrees_with_pprof(self) -> None:
        pid = self.start_redis()
        self.ctl("set", pid, "profile=on,profile_rate=16K")
        self.redis("debug", "populate", KEYS, "key", 200)
        self.ctl("profile", pid, "heap.pb.gz")
        pprof = ["tool", "pprof", "-symbolize=none", "-unit=B", "-nodefraction=0"]
        self.tool("go", *pprof, "-proto", "-output=rewritten.pb.gz", "heap.pb.gz")
        rows = re.findall(r"^ *(\d+)B? .* (\d+)B +\S+% +(\w+)$",
                          self.tool("go", *pprof, "-top", "heap.pb.gz"), re.M)
        self.assertGreater(len(rows), 5)
        for name in ("heap.pb.gz", "rewritten.pb.gz"):
            own, within = Counter[str](), Counter[str]()
            for line in self.ctl("top", "--folded", "--keep-wrappers", name).splitlines():
                stack, size = line.rsplit(" ", 1)
                own[stack.split(";")[-1]] += int(size)
                within.update(dict.fromkeys(stack.split(";"), int(size)))
            self.assertEqual([(str(own[key]), str(within[key]), key) for *_, key in rows], rows)

    def test_a_steady_redis_under_load_has_no_leak(self) -> None:
        pid = self.start_redis()
        load = ["-s", "redis.sock", "-q", "-t", "set,get", "-r", 5000, "-d", 1000, "-P", 8]
        self.tool("redis-benchmark", *load, "-n", 100000)
        self.serve(self.need("redis-benchmark"), *load, "-n", 10 ** 8, on_ebbmalloc=False)
        self.assertIn("No leak found", self.ctl("leaks", "--seconds=4", pid))
        counts = self.tool("redis-cli", "-s", "redis.sock", "info", "commandstats")
        self.assertGreater(int(re.findall(r"_set:calls=(\d+)", counts)[0]), 105000)

    def test_pprof_reads_a_profile_from_a_url(self) -> None:
        pid = self.start_redis()
        self.ctl("set", pid, "profile=on,profile_rate=64K")
        self.redis("debug", "populate", KEYS, "key", VALUE_BYTES)
        self.assert_names_redis(f"{self.export('--listen=0')}/profile/{pid}")

    @AS_ROOT
    def test_prometheus_has_the_live_bytes_of_each_worker_of_nginx(self) -> None:
        (self.folder / "nginx.conf").write_text(
            "daemon off; worker_processes 4; pid nginx.pid; error_log stderr; events {}")
        master = self.serve(self.need("nginx"), "-e", "stderr", "-p", self.folder,
                            "-c", "nginx.conf")
        children = Path(f"/proc/{master}/task/{master}/children")
        eventually(lambda: self.ctl("list", user=NOBODY).count(" nginx\n") == 4)
        workers = [int(word) for word in children.read_text().split()]
        url = self.export("--listen=0")
        self.tool("promtool", "check", "metrics", text=fetch(url + "/metrics").decode())
        (self.folder / "prometheus.yml").write_text(json.dumps({"scrape_configs": [{
            "job_name": "heaps", "scrape_interval": "1s",
            "static_configs": [{"targets": [url.removeprefix("http://")]}]}]}))
        address = f"127.0.0.1:{free_port()}"
        self.serve(self.need("prometheus"), "--config.file=prometheus.yml",
                   "--storage.tsdb.path=data", f"--web.listen-address={address}",
                   on_ebbmalloc=False)

        def query() -> dict[int, int]:
            try:
                page = fetch(f"http://{address}/api/v1/query?query=ebbmalloc_live_bytes")
            except OSError:
                return {}
            return {int(row["metric"]["pid"]): int(row["value"][1])
                    for row in json.loads(page)["data"]["result"]
                    if row["metric"]["name"] == "nginx"}

        self.assertEqual(len(workers), 4)
        self.assertEqual(eventually(query),
                         {pid: self.stats(pid)["live_bytes"] for pid in [master, *workers]})


if __name__ == "__main__":
    main()
