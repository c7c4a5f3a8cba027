"""The manual's recipes for Java and for Apache with PHP, on loopback."""

import os
import re
import shlex
import shutil
import socket
import subprocess
import time
import unittest
from collections.abc import Callable
from http.client import HTTPConnection
from pathlib import Path

from support import HERE, Case, Variables, environment, extract, install, recipe, run

PATIENCE = 30
MODULES = Path("/usr/lib/apache2/modules")

APACHE = """
ServerName localhost
Listen 127.0.0.1:{port}
PidFile apache.pid
DefaultRuntimeDir .
ErrorLog errors
LogLevel notice
User nobody
Group nogroup
LoadModule mpm_prefork_module {modules}/mod_mpm_prefork.so
LoadModule authz_core_module {modules}/mod_authz_core.so
LoadModule php_module {php}
StartServers 1
MaxRequestWorkers 1
DocumentRoot .
SetHandler application/x-httpd-php
"""


def resident_mib(pid: int) -> int:
    return int(extract(r"RssAnon:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())) >> 10


def get(port: int, path: str) -> str:
    connection = HTTPConnection("127.0.0.1", port, timeout=PATIENCE)
    try:
        connection.request("GET", path)
        return connection.getresponse().read().decode()
    finally:
        connection.close()


class Runtimes(Case):
    env: Variables

    @classmethod
    def setUpClass(cls) -> None:
        super().setUpClass()
        cls.scratch.chmod(0o755)
        folders = install(cls.scratch / "root")
        cls.env = {"LD_LIBRARY_PATH": folders["libdir"],
                   "PATH": f"{folders['bindir']}:{os.environ['PATH']}:/usr/sbin"}

    def start(self, script: str) -> "subprocess.Popen[str]":
        """In a session of its own, since Apache signals its whole group when it stops."""
        server = subprocess.Popen(["sh", "-c", script], cwd=self.scratch, env=environment(self.env),
                                  stdout=subprocess.PIPE, text=True, start_new_session=True)
        self.addCleanup(server.communicate)
        self.addCleanup(server.terminate)
        return server

    def wait_until(self, what: str, holds: Callable[[], bool]) -> None:
        deadline = time.monotonic() + PATIENCE
        while not holds():
            self.assertLess(time.monotonic(), deadline, f"waited in vain until {what}")
            time.sleep(0.05)

    def test_java_gives_native_memory_back(self) -> None:
        run("javac", "-d", self.scratch / "classes", HERE / "runtimes" / "Server.java")
        run("jar", "cfe", "service.jar", "Server", "-C", "classes", ".", cwd=self.scratch)
        server = self.start("exec " + recipe("runtimes.md", "sh", "java"))
        assert server.stdout
        port = int(server.stdout.readline())
        get(port, "/take")
        peak = resident_mib(server.pid)
        report = run("ebb-ctl", "stats", "--format=json", server.pid, env=self.env).stdout
        self.assertGreater(int(extract(r'"live_bytes":\s*(\d+)', report)) >> 20, 400)
        get(port, "/free")
        self.wait_until("100 MiB have gone back", lambda: resident_mib(server.pid) < peak - 100)

    def test_an_idle_worker_of_apache_gives_its_burst_back(self) -> None:
        with socket.create_server(("127.0.0.1", 0)) as spare:
            port = spare.getsockname()[1]
        shutil.copy(HERE / "runtimes" / "burst.php", self.scratch)
        (self.scratch / "apache.conf").write_text(
            APACHE.format(port=port, modules=MODULES, php=max(MODULES.glob("libphp*.so"))))
        log = self.scratch / "errors"
        log.touch()
        self.start(recipe("runtimes.md", "sh", "export LD_PRELOAD") +
                   f"exec apache2 -DFOREGROUND -f apache.conf -d {shlex.quote(str(self.scratch))}")
        self.wait_until("Apache listens", lambda: "resuming normal" in log.read_text())

        # Enough for a worker that has no reclaimer to keep the memory for the next request.
        answers = [get(port, "/burst.php").split() for _ in range(8)]
        self.assertEqual({(pid, text) for pid, _, text in answers}, {(answers[0][0], "EBB")})
        worker, peak = map(int, answers[-1][:2])
        self.assertIn("libebbmalloc.so", Path(f"/proc/{worker}/maps").read_text())
        self.assertGreater(peak, 40)
        self.wait_until("the worker is small", lambda: resident_mib(worker) < peak // 3)
        self.assertEqual(re.findall(r".*(?:ebbmalloc|exit signal).*", log.read_text()), [])


if __name__ == "__main__":
    unittest.main()
