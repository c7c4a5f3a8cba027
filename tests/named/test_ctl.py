"""An operator asks ebb-ctl which heap holds the memory."""

import json
import os
import pty
import re
import shutil
import subprocess
import urllib.request

from subjects import PATIENCE, Case, main

NAMES = ['quote"} 1\\', "line\nbreak", "clear\x1b[2J", "münchen", "acme"]
LABELS = [r'quote\"} 1\\', r"line\nbreak", r"clear\\x1b[2J", "münchen", "acme"]


class Operator(Case):
    def setUp(self) -> None:
        super().setUp()
        holder = self.start([self.built("named-holder"), *NAMES], f"control={self.folder}")
        assert holder.stdout
        self.assertEqual(holder.stdout.readline(), "ready\n")
        self.pid = str(holder.pid)

    def ctl(self, command: str, *flags: str, output: int = subprocess.PIPE) -> str:
        return subprocess.run(
            [self.built("ebb-ctl"), command, f"--dir={self.folder}", *flags, self.pid], check=True,
            env=os.environ | {"LC_ALL": "C", "TERM": "xterm"}, stdin=subprocess.DEVNULL,
            stdout=output, encoding="utf-8", timeout=PATIENCE).stdout

    def check_metrics(self, page: str) -> None:
        found = dict(re.findall(r'^ebbmalloc_heap_live_blocks{.*?heap="(.*)"} (\d+)$', page, re.M))
        del found["default"]
        self.assertEqual(found, {label: str(i + 1) for i, label in enumerate(LABELS)})
        if shutil.which("promtool"):
            done = subprocess.run(["promtool", "check", "metrics"], input=page.encode(),
                                  capture_output=True, timeout=PATIENCE)
            self.assertNotRegex(done.stderr, b"error|ebbmalloc_heap_")

    def test_json_has_the_names_as_they_are_with_the_largest_first(self) -> None:
        heaps = json.loads(self.ctl("stats", "--format=json"))["heaps"]
        self.assertEqual([(heap["name"], heap["live_blocks"], heap["limit_bytes"])
                          for heap in heaps if heap["name"] != "default"],
                         [(name, i + 1, 8 << 20) for i, name in enumerate(NAMES)][::-1])

    def test_prometheus_can_read_the_report_and_the_exporter(self) -> None:
        self.check_metrics(self.ctl("stats", "--format=prometheus"))
        exporter = self.start([self.built("ebb-ctl"), "export", "--listen=0", "--dir=."], "")
        assert exporter.stderr
        url = re.findall(r"serving (\S+)", exporter.stderr.readline())[0]
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(url, timeout=PATIENCE) as page:
            self.check_metrics(page.read().decode())

    def test_the_text_and_the_profile_name_each(self) -> None:
        self.assertRegex(self.ctl("stats"), r" 8388608 +0  clear\\x1b\[2J\n")
        self.assertRegex(self.ctl("top", "--by=heap"), r"5\.0 KiB .* 5  acme\n")

    def test_watch_shows_the_largest(self) -> None:
        ours, theirs = pty.openpty()
        with open(ours, "rb", buffering=0) as terminal:
            self.addCleanup(os.close, theirs)
            self.ctl("watch", "--count=1", output=theirs)
            screen = b""
            while b"\x1b[J" not in screen:
                screen += terminal.read(65536)
        self.assertRegex(screen, rb"KiB +8\.0 MiB \S*acme")
        self.assertNotIn(b"\x1b[2J", screen)


if __name__ == "__main__":
    main()
