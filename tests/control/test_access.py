"""Who may do what, with callers that have less power than the process; and slips."""

import ctypes
import gzip
import json
import os
import re
import socket
import struct
import subprocess
import sys
import unittest
from pathlib import Path

from profiles import Message, Profile
from puppets import (AS_ROOT, NOBODY, OTHER_USER, RELEASE, USER, ControlCase, addresses_of,
                     allow_tracing, answer, eventually, fetch)
from subjects import MIB, PATIENCE, main

GROUP = 54323
POWERLESS = ["setpriv", "--bounding-set=-all", "--inh-caps=-all", "--securebits=+noroot"]
CONTAINED = ["unshare", "--pid", "--fork", "--mount-proc", "--kill-child"]
DANGEROUS = ["profile=./heap,profile_interval=1s", "limit=1G", "soft_limit=1G", "control=./here",
             "control=off", "profile_signal=USR1", "stats=on", "sandbox=on", "free_tags=off"]
TICKET_MARK = b"ebticket"

WITH_NAMESPACES = unittest.skipUnless(
    subprocess.run([*CONTAINED, "true"], capture_output=True, check=False).returncode == 0,
    "no namespaces here")


def person(user: int, group: int, *more: int) -> list[str]:
    return ["setpriv", f"--reuid={user}", f"--regid={group}",
            "--groups=" + ",".join(map(str, more)) if more else "--clear-groups"]


def far_id(pid: int) -> str:
    """As a caller knows it that cannot see into its pid namespace."""
    return str(re.findall(r"ebbmalloc-(.*)\.sock", addresses_of(pid)[0])[0])


@AS_ROOT
class Callers(ControlCase):
    def assert_only_observes(self, pid: int, caller: list[str], name: object = None) -> None:
        name = name or pid
        before = self.stats(pid)["options"]
        for options in DANGEROUS:
            for flags in ((), ("--force",)):
                self.assertIn("could trace the process",
                              self.ctl("set", *flags, name, options, status=1, caller=caller))
        self.assertEqual(self.stats(pid)["options"], before)
        self.assertIn("held by the program", self.ctl("stats", name, caller=caller))
        self.ctl("set", name, "profile=on,profile_rate=64K", caller=caller)
        self.ctl("profile", name, "/dev/null", caller=caller)
        self.ctl("set", name, "profile=off", caller=caller)

    def test_root_without_capabilities_only_observes_a_root_server(self) -> None:
        pid = self.puppet().pid
        self.assert_only_observes(pid, POWERLESS)
        self.ctl("set", pid, "decay=2s", status=1, caller=POWERLESS)
        self.ctl("set", pid, "limit=1G")

    @WITH_NAMESPACES
    def test_so_does_a_container_on_the_hosts_network(self) -> None:
        pid = self.puppet().pid
        self.assert_only_observes(pid, CONTAINED + POWERLESS, far_id(pid))
        self.assert_only_observes(pid, ["unshare", "--user", "--map-root-user"])

    @WITH_NAMESPACES
    def test_so_does_a_sidecar_of_the_same_user(self) -> None:
        pid = self.puppet("control=on", f"become {USER}", "dumpable").pid
        self.assert_only_observes(pid, CONTAINED + person(USER, USER), far_id(pid))

    def test_every_group_counts(self) -> None:
        pid = self.puppet("control=on", f"become {USER} {GROUP}", "dumpable").pid
        self.assert_only_observes(pid, person(USER, OTHER_USER, GROUP))
        self.assert_only_observes(pid, person(USER, USER))
        self.ctl("set", pid, "limit=1G,profile=/dev/null", caller=person(USER, USER, GROUP))

    def test_the_owner_of_a_worker_that_is_not_dumpable_only_observes(self) -> None:
        self.assert_only_observes(self.puppet("control=on", f"become {NOBODY}").pid,
                                  person(NOBODY, NOBODY))

    def test_an_observer_cannot_do_away_with_a_named_file(self) -> None:
        pid = self.puppet("control=on,profile=heap.pb.gz").pid
        for options in ("profile=on", "profile=off"):
            self.ctl("set", pid, options, status=1, caller=POWERLESS)

    def test_root_without_capabilities_gets_nothing_from_another_user(self) -> None:
        for user in (USER, NOBODY):
            pid = self.puppet("control=on,profile=on", f"become {user}", "dumpable").pid
            for command in (["stats", pid], ["trim", pid], ["profile", pid, "/dev/null"],
                            ["set", pid, "decay=2s"]):
                self.assertIn("permission denied", self.ctl(*command, status=1, caller=POWERLESS))
            self.assertNotIn(f" {pid} ", self.ctl("list", caller=POWERLESS))

    def test_root_needs_only_the_capability_for_what_it_does(self) -> None:
        pid = self.puppet("control=on", f"become {USER}").pid
        self.assert_only_observes(pid, ["setpriv", "--bounding-set=-all,+setuid"])
        tracer = ["setpriv", "--bounding-set=-all,+sys_ptrace"]
        self.assertIn(f" {pid} ", self.ctl("list", caller=tracer))
        self.ctl("set", pid, "limit=1G", caller=tracer)

    @WITH_NAMESPACES
    def test_root_on_the_host_steers_a_process_in_a_container(self) -> None:
        outer = self.start([*CONTAINED, self.built("puppet")], "")
        assert outer.stdout
        self.assertEqual([outer.stdout.readline(), self.tell(outer, "configure control=on"),
                          self.tell(outer, f"become {USER}")], ["0\n", 0, 0])
        pid = int(Path(f"/proc/{outer.pid}/task/{outer.pid}/children").read_text())
        self.ctl("set", pid, "limit=1G")
        self.assertIn(",limit=1G,", self.ctl("stats", pid))
        self.ctl("stats", pid, status=1, caller=POWERLESS)
        self.finish(outer)

    @WITH_NAMESPACES
    def test_root_on_the_host_steers_a_process_in_a_user_namespace(self) -> None:
        # Where nobody has an id, and where the process is root and the host's root is nobody.
        for mapping in ("", f"0 {USER} 1"):
            process = self.puppet("control=on", f"become {USER}", "dumpable")
            if self.tell(process, "user-namespace") != 0:
                self.skipTest("no user namespaces for plain users here")
            if mapping:
                Path(f"/proc/{process.pid}/uid_map").write_text(mapping)
            self.ctl("set", process.pid, "limit=1G")
            self.assertIn(",limit=1G,", self.stats(process.pid)["options"])
            for stranger in (POWERLESS, person(OTHER_USER, OTHER_USER)):
                self.assertIn("permission denied",
                              self.ctl("stats", process.pid, status=1, caller=stranger))

    def test_an_observer_learns_no_address_of_the_process(self) -> None:
        pid = self.puppet("control=on,profile=on,profile_rate=1", f"become {USER}", "hold 1").pid
        owner = person(USER, USER)
        (self.folder / "out").mkdir()
        os.chown(self.folder / "out", USER, USER)
        self.ctl("profile", pid, "out/heap", caller=owner)
        self.assertRegex(self.ctl("top", pid, caller=owner), r"1\.0 MiB .* hold\b")
        profile = Message(gzip.decompress((self.folder / "out" / "heap").read_bytes()))
        told = [location.number(3) for location in profile.children(4)]
        told += [mapping.number(2) for mapping in profile.children(3)]
        client = self.connect(pid)
        client.sendall(RELEASE + b"set limit=1G\0")
        told.append(int(client.recv(4096).rpartition(b"\0")[2], 16))
        loaded = re.findall(r"^(\w+)-\w+ r-xp .* /", Path(f"/proc/{pid}/maps").read_text(), re.M)
        self.assertGreater(min(abs(int(start, 16) - address)
                               for start in loaded for address in told), 1024 * MIB)

    @WITH_NAMESPACES
    def test_list_needs_only_the_processes_part_of_proc(self) -> None:
        pid = self.puppet().pid
        script = 'mount -t proc -o subset=pid proc /proc && exec "$@"'
        self.assertIn(f" {pid} ",
                      self.ctl("list", caller=["unshare", "--mount", "sh", "-c", script, "sh"]))


class Proof(ControlCase):
    def test_a_wrong_secret_changes_nothing_and_gets_no_second_try(self) -> None:
        pid = self.puppet().pid
        client = self.connect(pid)
        client.sendall(RELEASE + b"set limit=1G\0")
        self.assertRegex(client.recv(4096), rb"(?s)^\S+ denied .*\n\0[0-9a-f]+$")
        client.sendall(bytes(8))
        self.assertRegex(client.recv(4096), rb"(?s)^\S+ denied .*\n$")
        self.assertEqual(client.recv(1), b"")
        self.assertIn(",limit=off,", self.stats(pid)["options"])

    def test_it_can_be_given_after_the_main_thread_has_left(self) -> None:
        pid = self.puppet("control=on", "leave-main").pid
        eventually(lambda: "Z" in Path(f"/proc/{pid}/stat").read_text().split())
        self.ctl("set", pid, "limit=1G")

    def test_ebb_ctl_gives_away_only_the_secret_of_its_own_ticket(self) -> None:
        allow_tracing()
        for request, closing, wanted in [(b"trim", TICKET_MARK, b"12345678"),
                                         (b"profile", TICKET_MARK, b""), (b"trim", bytes(8), b"")]:
            ticket = ctypes.create_string_buffer(
                struct.pack("8192s8s8s8s", RELEASE + request, TICKET_MARK, b"12345678", closing))
            body, heard = b"no\n\0%x" % ctypes.addressof(ticket), []

            def challenge(client: socket.socket) -> None:
                client.sendall(answer(body, b"denied"))
                heard.append(client.recv(100))

            with self.mock(challenge):
                self.ctl("trim", "--dir=.", os.getpid(), status=1)
            self.assertEqual(heard, [wanted])


class Slips(ControlCase):
    def test_a_limit_below_what_is_in_use_must_be_forced(self) -> None:
        process = self.puppet("control=on", "hold 30")
        self.assertRegex(self.ctl("set", process.pid, "decay=2s,limit=8M", status=1),
                         r"below the 3\d MiB in use.*\n.*--force")
        self.assertRegex(self.stats(process.pid)["options"], "decay=1s,.*,limit=off,")
        self.assertEqual(self.tell(process, "hold 1"), 0)
        self.ctl("set", process.pid, "limit=64M")
        self.ctl("set", "--force", process.pid, "limit=8M")
        self.assertEqual(self.tell(process, "hold 8"), -1)

    def test_a_bare_word_is_not_taken_for_a_path(self) -> None:
        process = self.puppet()
        for options in ("profile=stop", "profile=Start", "control=stop"):
            self.assertIn("needs a / or a .", self.ctl("set", process.pid, options, status=1))
        self.finish(process)
        self.assertEqual(self.files(), [])

    def test_ebb_ctl_replaces_only_an_empty_file_or_a_profile(self) -> None:
        pid = self.puppet("control=on,profile=on").pid
        (self.folder / "server").write_text("precious")
        (self.folder / "empty").touch()
        self.assertIn("not a heap profile", self.ctl("profile", pid, "server", status=1))
        self.assertEqual((self.folder / "server").read_text(), "precious")
        for _ in range(2):
            self.ctl("profile", pid, "empty")
            self.assertEqual(Profile(self.folder / "empty").rate, MIB // 2)

    def ebb_run(self, *words: str, options: str = "", status: int = 0) -> str:
        process = self.start([self.built("ebb-run"), *words], options)
        errors = process.communicate(timeout=PATIENCE)[1]
        self.assertEqual(process.returncode, status, errors)
        return errors

    def test_ebb_run_stops_when_the_profiles_name_is_forgotten(self) -> None:
        (self.folder / "server").write_text("precious")
        self.assertIn("not a heap", self.ebb_run("--profile", "./server", "true", status=125))
        self.assertEqual((self.folder / "server").read_text(), "precious")

    def test_ebb_run_takes_its_flags_in_any_order(self) -> None:
        for words, options in [("--control", ""), ("--options=control", ""), ("", "control")]:
            errors = self.ebb_run("--stats", "--options", "profile=on", *words.split(), "true",
                                  options=options)
            self.assertIn("control=on,profile=on,", errors)
        self.assertIn("profile takes", self.ebb_run("--options", "profile=on", "true", status=125))

    def test_ebb_run_takes_an_optional_value_as_the_next_word(self) -> None:
        self.assertRegex(self.ebb_run("--stats", "json", "--control", str(self.folder), "true"),
                         rf'^{{"live_bytes".*control=\\"{self.folder}\\"')
        self.assertIn("cannot run json", self.ebb_run("--stats", "--", "json", status=127))


@AS_ROOT
class Links(ControlCase):
    def test_another_users_link_or_pipe_is_never_followed(self) -> None:
        (self.folder / "private").mkdir(0o700)
        (self.folder / "private" / "file").touch(0o600)
        os.mkfifo(self.folder / "pipe")
        for name, target in [("last", "private/file"), ("dangling", "private/new"),
                             ("middle", "private"), ("ours", "last")]:
            (self.folder / name).symlink_to(target)
        for name in ("last", "dangling", "middle", "pipe"):
            os.lchown(self.folder / name, USER, USER)
        pid = self.puppet("control=on,profile=on").pid
        for path in ("last", "dangling", "middle/file", "ours", "pipe"):
            self.assertIn("another user's", self.finish(self.puppet(f"profile=./{path}"), 1)[1])
            self.assertIn("another user's", self.ctl("profile", pid, path, status=1))
        self.assertEqual([(path.name, path.stat().st_size)
                          for path in (self.folder / "private").iterdir()], [("file", 0)])


FLOOD = """
import errno, os, socket, sys
os.setuid(int(sys.argv[2]))
for _ in range(50_000_000):
    with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as client:
        if client.connect_ex("\\0" + sys.argv[1]) == errno.ECONNREFUSED:
            break
"""


class Monitoring(ControlCase):
    @AS_ROOT
    def test_a_stranger_who_keeps_knocking_shuts_nobody_out(self) -> None:
        pid = self.puppet().pid
        thread, = (path.parent for path in Path(f"/proc/{pid}/task").glob("*/comm")
                   if path.read_text() == "ebb-control\n")
        for _ in range(2):
            self.start([sys.executable, "-c", FLOOD, addresses_of(pid)[0][1:], str(USER)], "")

        def is_resting_with_a_full_backlog() -> bool:
            with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as probe:
                return (probe.connect_ex("\0" + addresses_of(pid)[0][1:]) != 0
                        and ") S " in (thread / "stat").read_text())

        for _ in range(5):
            eventually(is_resting_with_a_full_backlog)
            self.stats(pid)
            self.assertRegex(self.ctl("list"), rf" {pid} .* puppet\n")

    def test_idle_connections_do_not_block_the_exporter(self) -> None:
        pid = self.puppet().pid
        url = self.export("--listen=0")
        for _ in range(6):
            for index in range(50):
                idler = socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2])))
                self.addCleanup(idler.close)
                idler.sendall(b"GET /met" * (index % 2))
            self.assertIn(f'ebbmalloc_up{{pid="{pid}",name="puppet"}} 1'.encode(),
                          fetch(url + "/metrics"))

    def test_a_reply_changes_nothing_about_the_others_metrics(self) -> None:
        pid = self.puppet().pid
        url = self.export("--listen=0", "--dir=.") + "/metrics"

        def about_others(page: str) -> list[str]:
            return [line.rpartition("}")[0] or line for line in page.splitlines()
                    if 'name="mock"' not in line]

        before = about_others(fetch(url).decode())
        lies = self.stats(pid) | {"junk": 1, "options": '"} 1\n# TYPE ebbmalloc_live_bytes counter'}
        with self.mock(lambda client: client.sendall(answer(json.dumps(lies).encode()))):
            page = fetch(url).decode()
        self.assertEqual(about_others(page), before)
        self.assertIn(r'options="\"} 1\\x0a# TYPE', page)
        self.assertNotIn("junk", page)
        self.assertIn("# TYPE ebbmalloc_purges_total counter", before)


if __name__ == "__main__":
    main()
