"""ebb-ctl's commands, and what they say when they cannot work."""

import json
import os
import pty
import re
import signal
import subprocess
import termios
import unittest
from pathlib import Path
from urllib.error import HTTPError

from profiles import Profile
from puppets import ISOLATED, RELEASE, ControlCase, answer, eventually, fetch
from subjects import MIB, PATIENCE, main

NASTY_NAME = 'a"\\\x1b[2J\udcff}'


class Commands(ControlCase):
    def test_list_and_stats_show_what_each_process_holds(self) -> None:
        small, large = self.puppet("control=on", "hold 2"), self.puppet("control=./", "hold 9")
        listing = self.ctl("list", "--dir", ".")
        for process, size in [(small, 2), (large, 9)]:
            self.assertEqual(len(re.findall(rf"^ *{process.pid} +{size}\.0 MiB .* puppet$", listing,
                                            re.M)), 1, listing)
        self.assertIn("9.0 MiB  held by the program", self.ctl("stats", large.pid))
        self.assertIn(f"\nebbmalloc_process_id {small.pid}\n",
                      self.ctl("stats", small.pid, "--format", "prometheus"))

    def test_trim_says_what_it_gave_back(self) -> None:
        process = self.puppet("control=on,decay=off", "hold 16", "release")
        before = self.stats(process.pid)["resident_bytes"]
        self.assert_near(int(self.ctl("trim", process.pid).split()[0]), 16 * MIB, 0.2)
        self.assertLess(self.stats(process.pid)["resident_bytes"], before - 15 * MIB)

    def test_set_takes_effect_and_its_errors_reach_the_asker_alone(self) -> None:
        process = self.puppet()
        errors = self.ctl("set", process.pid, "limit=8M", "decay=soon", "profile=no/such", status=1)
        self.assertRegex(errors, "'decay=soon': decay takes .*\n.*cannot write the profile")
        self.assertEqual(self.tell(process, "hold 16"), -1)
        self.ctl("set", process.pid, "profile=off")
        self.finish(process)

    def test_set_starts_the_profiler_and_profile_writes_the_file(self) -> None:
        process = self.puppet("control=on", "hold 1")
        self.assertIn("profile=on", self.ctl("profile", process.pid, "heap.pb.gz", status=1))
        self.ctl("set", process.pid, "profile=on,profile_rate=1")
        self.tell(process, "hold 3")
        self.assertIn("No such file", self.ctl("profile", process.pid, "no/heap.pb.gz", status=1))
        self.ctl("profile", process.pid, "heap.pb.gz")
        self.assertEqual(Profile(self.folder / "heap.pb.gz").total("inuse_space", "hold"), 3 * MIB)
        self.finish(process)
        self.assertEqual(self.files(), ["heap.pb.gz"])

    def test_a_name_stays_text(self) -> None:
        self.puppet("control=on", f"name {NASTY_NAME}")
        self.assertIn('  a"\\\\x1b[2J\\xff}\n', self.ctl("list"))

    def test_a_process_that_cannot_be_asked_is_told_apart(self) -> None:
        plain = self.start(["cat"], "")
        self.assertIn("not on ebbmalloc", self.ctl("stats", plain.pid, status=1))
        self.finish(plain)
        self.assertIn("no such process", self.ctl("stats", plain.pid, status=1))
        stopped = self.puppet()
        stopped.send_signal(signal.SIGSTOP)
        eventually(lambda: "T" in Path(f"/proc/{stopped.pid}/stat").read_text().split())
        self.assertIn("is stopped", self.ctl("trim", stopped.pid, status=1))
        self.built("libebbmalloc")
        self.assertIn("has no control socket", self.ctl("stats", self.puppet("").pid, status=1))

    def test_a_library_of_another_release_is_named(self) -> None:
        for reply, named in [(b"99.1.0 anything\0", "release 99.1.0"),
                             (b"failed 0 x\0", "another release")]:
            with self.mock(lambda client: client.sendall(reply)):
                self.assertIn(f"of {named}, and this ebb-ctl of release {RELEASE.decode()[:-1]};",
                              self.ctl("trim", "--dir=.", os.getpid(), status=1))

    def test_bad_arguments_are_named(self) -> None:
        cases: list[tuple[list[str], str]] = [
            ([], "Usage"), (["frob"], "no command 'frob'"), (["stats"], "takes a PID"),
            (["stats", "redis"], "no process id"), (["trim", "1", "2"], "takes a PID"),
            (["stats", "--format=xml", "1"], "not 'xml'"),
            (["list", "--count=1"], "no --count"), (["list", "--dir=missing"], "cannot search"),
            (["leaks", "--seconds=0", "1"], "not '0'"), (["flame", "1"], "a file name"),
            (["top", "--by=tenant", "1"], "not 'tenant'"),
            (["set", "1", "x" * 9000], "at most")]
        for words, complaint in cases:
            self.assertIn(complaint, self.ctl(*words, status=2))


class Watch(ControlCase):
    def test_a_pipe_gets_a_line_for_each_sample(self) -> None:
        process = self.puppet("control=on", "hold 4")
        heading, *rows = self.ctl("watch", "--count=2", "--interval=0.1", process.pid).splitlines()
        self.assertEqual(len(rows), 2)
        self.assert_near(int(dict(zip(heading.split(), rows[1].split()))["live"]), 4 * MIB, 0.1)

    def test_it_waits_for_a_process_that_is_stopped(self) -> None:
        process = self.puppet()
        process.send_signal(signal.SIGSTOP)
        eventually(lambda: "T" in Path(f"/proc/{process.pid}/stat").read_text().split())
        watcher = self.start(
            [self.built("ebb-ctl"), "watch", "--count=2", "--interval=0.1", str(process.pid)], "")
        assert watcher.stderr
        self.assertIn("is stopped", watcher.stderr.readline())
        process.send_signal(signal.SIGCONT)
        self.assertEqual(len(self.finish(watcher)[0].splitlines()), 3)

    def test_a_terminal_shows_the_class_that_grows_and_is_left_as_it_was(self) -> None:
        process = self.puppet("control=on", f"name {NASTY_NAME}")
        ours, theirs = pty.openpty()
        self.addCleanup(os.close, ours)
        self.addCleanup(os.close, theirs)
        modes = termios.tcgetattr(theirs)
        watcher = subprocess.Popen(
            [self.built("ebb-ctl"), "watch", "--interval=0.1", str(process.pid)], stdin=theirs,
            stdout=theirs, env=os.environ | {"TERM": "xterm"})
        self.addCleanup(watcher.kill)
        screen = bytearray()

        def shows(pattern: bytes) -> object:
            screen.extend(os.read(ours, 65536))
            return re.search(pattern, screen)

        eventually(lambda: shows(b"No size has grown"))
        self.tell(process, "hold 5")
        eventually(lambda: shows(rb"1024 B +5\.0 MiB +\+5\.0 MiB"))
        os.write(ours, b"q")
        self.assertEqual(watcher.wait(PATIENCE), 0)
        self.assertNotIn(b"\x1b[2J", screen)
        self.assertEqual(termios.tcgetattr(theirs), modes)


class Export(ControlCase):
    def test_metrics_are_labelled_and_grouped(self) -> None:
        one = self.puppet("control=on", "hold 2")
        other = self.puppet("control", f"name {NASTY_NAME}")
        page = fetch(self.export("--listen=0") + "/metrics").decode()
        live = re.findall(rf'^ebbmalloc_live_bytes{{pid="{one.pid}",name="puppet"}} (\d+)$',
                          page, re.M)
        self.assert_near(int(live[0]), 2 * MIB, 0.1)
        self.assertIn(f'pid="{other.pid}",' r'name="a\"\\\\x1b[2J\\xff}",block_bytes="16"} ', page)
        names = re.findall(r"^(?:# \w+ )?(\w+)", page, re.M)
        self.assertEqual(names, sorted(names, key=names.index))

    def test_an_answer_that_is_no_report_counts_as_none(self) -> None:
        report = self.stats(self.puppet().pid)
        url = self.export("--listen=0", "--dir=.") + "/metrics"
        changes = [{"live_bytes": "1"}, {"classes": report["classes"] * 9},
                   {"classes": report["classes"][:1] * 2}, {"options": 1}]
        for body in ["[" * 100000, "{}", *(json.dumps(report | change) for change in changes)]:
            with self.mock(lambda client: client.sendall(answer(body.encode()))):
                page = fetch(url).decode()
            self.assertEqual([line for line in page.splitlines() if "mock" in line],
                             [f'ebbmalloc_up{{pid="{os.getpid()}",name="mock"}} 0'])

    def test_it_has_the_metrics_that_the_process_itself_gives(self) -> None:
        pid = self.puppet("control=on", "hold 2").pid
        page = fetch(self.export("--listen=0") + "/metrics").decode()
        exported = re.sub(rf'pid="{pid}",name="puppet",?', "", page).replace("{}", "").splitlines()
        own = self.ctl("stats", "--format=prometheus", pid).splitlines()
        self.assertGreater(len(own), 100)
        for line in own:
            # The kernel's counts move between two reports.
            if not re.match("ebbmalloc_(process_resident|outside|untouched)_", line):
                self.assertIn(line, exported)

    def test_it_serves_profiles_and_changes_nothing(self) -> None:
        process = self.puppet("control=on,profile=on,profile_rate=1", "hold 1")
        idle = self.puppet()
        url = self.export("--listen", "127.0.0.1:0")
        self.assertIn(f"/profile/{process.pid} ".encode(), fetch(url))
        profile = Profile(fetch(f"{url}/profile/{process.pid}"))
        self.assertEqual(profile.total("inuse_space", "hold"), MIB)
        for path, body, status in [(f"/profile/{idle.pid}", None, 503), ("/trim", None, 404),
                                   (f"/profile/{os.getpid()}", None, 404), ("/metrics", b"x", 405)]:
            with self.assertRaises(HTTPError) as caught:
                fetch(url + path, body)
            caught.exception.close()
            self.assertEqual(caught.exception.code, status)

    @unittest.skipUnless(ISOLATED, "the port may be another's")
    def test_it_listens_on_loopback_unless_told_otherwise(self) -> None:
        self.assertEqual(self.export(), "http://127.0.0.1:9737")
        self.assertIn("already in use", self.ctl("export", status=1))
        self.assertIn("HOST:PORT", self.ctl("export", "--listen=localhost", status=2))


if __name__ == "__main__":
    main()
