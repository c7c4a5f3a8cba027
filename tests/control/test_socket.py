"""The library's side: the socket's life, who may use it, and clients that misbehave."""

import os
import select
import signal
import socket
import stat
import subprocess
from pathlib import Path

from profiles import Profile
from puppets import (AS_ROOT, NOBODY, OTHER_USER, RELEASE, UNSANITIZED, USER, ControlCase,
                     addresses_of, eventually, threads_of)
from subjects import MIB, PATIENCE, main


def descriptors_of(pid: int) -> list[str]:
    return sorted(os.listdir(f"/proc/{pid}/fd"))


@UNSANITIZED
class Footprint(ControlCase):
    def test_with_control_off_there_is_no_thread_descriptor_or_socket(self) -> None:
        for process in (self.puppet("", "hold 8", "configure decay=2s"),
                        self.puppet("control=on", "configure control=off")):
            self.assertEqual(threads_of(process.pid), ["puppet"])
            self.assertEqual(descriptors_of(process.pid), ["0", "1", "2"])
            self.assertEqual(addresses_of(process.pid), [])

    def test_a_lone_process_gains_neither_a_reclaimer_nor_a_cache(self) -> None:
        process = self.puppet("control=on", "hold 16", "release", "hold 32")
        self.ctl("set", process.pid, "decay=2s")
        self.assertEqual(self.stats(process.pid)["thread_caches"], 1)
        self.assertEqual(threads_of(process.pid), ["ebb-control", "puppet"])

    def test_the_process_ends_with_its_last_thread_and_loses_no_output(self) -> None:
        process = self.puppet("control=on", "leave-main")
        eventually(lambda: "Z" in Path(f"/proc/{process.pid}/stat").read_text().split())
        self.stats(process.pid)
        self.assertEqual(self.finish(process)[0], "bye\n")

    def test_a_sandbox_has_no_thread(self) -> None:
        process = self.puppet("control=on")
        self.assertEqual(self.tell(process, "configure sandbox=on"), -1)
        self.assertEqual(threads_of(process.pid), ["puppet"])
        self.assertIn("sandbox=on rules out", self.finish(process, 1)[1])


class Life(ControlCase):
    def test_it_can_be_switched_on_moved_and_switched_off(self) -> None:
        process = self.puppet("", "configure control=on")
        self.assertRegex(addresses_of(process.pid)[0], "^@")
        self.ctl("set", process.pid, "control=./sockets")
        path = eventually(lambda: list(self.folder.glob("sockets/*")))[0]
        self.assertEqual(stat.S_IMODE(path.stat().st_mode), 0o600)
        self.ctl("set", process.pid, "control=off")
        eventually(lambda: not path.exists() and not addresses_of(process.pid))
        self.assertEqual(self.tell(process, "configure control=on"), 0)
        self.stats(process.pid)

    @UNSANITIZED
    def test_a_forked_child_has_its_own_and_leaves_its_parents(self) -> None:
        for first in ("hold 0", "old-kernel"):
            parent = self.puppet("", first, "configure control=./")
            client = self.connect(parent.pid)
            child = self.tell(parent, "fork")
            self.tell(parent, "hold 4")
            self.assertGreater(self.stats(child)["live_bytes"], 4 * MIB)
            self.assertLess(self.stats(parent.pid)["live_bytes"], MIB)
            self.assertEqual(len(self.files()), 2)
            assert parent.stdin and parent.stdout
            parent.stdin.write("end\n")
            parent.stdin.flush()
            self.assertEqual((parent.stdout.readline(), parent.stdout.readline()), ("bye\n", "0\n"))
            self.assertRegex(" ".join(self.files()), rf"^ebbmalloc-{parent.pid}-\S+$")
            client.sendall(RELEASE + b"trim\0")
            self.assertEqual(client.recv(len(RELEASE) + 2), RELEASE + b"ok")
            self.finish(parent)
            self.assertEqual(self.files(), [])

    def test_it_survives_a_daemon_that_closes_and_reuses_every_descriptor(self) -> None:
        for first in ("hold 0", "old-kernel"):
            process = self.puppet("", first, "configure control=on")
            client = self.connect(process.pid)
            client.sendall(RELEASE + b"sta")
            self.stats(process.pid)
            self.tell(process, "close-all")
            client.close()
            eventually(lambda: subprocess.run([self.built("ebb-ctl"), "trim", str(process.pid)],
                                              capture_output=True).returncode == 0)
            self.assertEqual(self.tell(process, "configure control=off"), 0)
            self.assertEqual(self.tell(process, "count-lost"), 0)
            self.finish(process)

    def test_stale_sockets_go_and_all_else_stays(self) -> None:
        living, killed = self.puppet("control=./"), self.puppet("control=./")
        killed.kill()
        killed.wait()
        (self.folder / f"ebbmalloc-{killed.pid}-00000000.sock").write_text("a plain file")
        with socket.socket(socket.AF_UNIX) as foreign:
            # As of a process in another pid namespace.
            foreign.bind(str(self.folder / f"ebbmalloc-{killed.pid}-11111111.sock"))
            foreign.listen()
            before = set(self.files())
            self.finish(self.puppet("control=./"))
            self.assertEqual(len(before - set(self.files())), 1)
            self.assertEqual(len(self.files()), 3)
        self.ctl("list", "--dir", self.folder)
        self.assertEqual(len(self.files()), 2)
        self.stats(living.pid)

    def test_a_bad_directory_is_named_and_the_process_can_still_be_reached(self) -> None:
        process = self.puppet("control=no/such")
        self.stats(process.pid)
        self.assertIn("such': No such file or directory", self.finish(process, 1)[1])


class Clients(ControlCase):
    def reply_to(self, pid: int, request: bytes) -> bytes:
        client = self.connect(pid)
        client.sendall(RELEASE + request)
        return client.recv(4096).removeprefix(RELEASE)

    def test_rubbish_and_long_requests_are_refused_before_they_end(self) -> None:
        process = self.puppet()
        self.assertRegex(self.reply_to(process.pid, b"GET / HTTP/1.1"), b"^failed .*requests are")
        longest = b"set ".ljust(8191 - len(RELEASE))
        self.assertRegex(self.reply_to(process.pid, longest + b" "), b"^failed .*8192 bytes")
        self.assertRegex(self.reply_to(process.pid, longest + b"\0"), b"^ok 0 ")
        self.assertRegex(self.reply_to(process.pid, b"set " + b"x," * 4000 + b"\0"), b"^failed ")
        self.finish(process)

    def test_a_request_of_another_release_is_not_carried_out(self) -> None:
        pid = self.puppet().pid
        for release in (b"", b"99.0.0 "):
            client = self.connect(pid)
            client.sendall(release + b"set decay=2s\0")
            self.assertIn(b"only the ebb-ctl of release " + RELEASE, client.recv(4096))
        self.assertIn("decay=1s,", self.stats(pid)["options"])

    def test_a_request_that_is_cut_short_is_not_carried_out(self) -> None:
        process = self.puppet()
        client = self.connect(process.pid)
        client.sendall(RELEASE + b"set limit=8388608")
        client.shutdown(socket.SHUT_WR)
        self.assertEqual(client.recv(1), b"")
        self.assertIn(",limit=off,", self.stats(process.pid)["options"])

    def test_clients_that_dawdle_or_vanish_hold_up_nobody(self) -> None:
        process = self.puppet("control=on,profile=on,profile_rate=1", "hold 1")
        for request in [b"", b"sta", b"profile\0", b"stats prometheus\0"] * 10:
            self.connect(process.pid).sendall(RELEASE + request)
            with self.connect(process.pid) as vanishing:
                vanishing.shutdown(socket.SHUT_RD)
                vanishing.sendall(RELEASE + request)
        self.assertEqual(self.tell(process, "hold 1"), 0)
        self.assertGreaterEqual(self.stats(process.pid)["live_bytes"], 2 * MIB)
        self.finish(process)


@AS_ROOT
class Users(ControlCase):
    def assert_denied(self, pid: int, user: int, *command: str) -> None:
        self.assertIn("permission denied", self.ctl(*command or ["trim"], pid, status=1, user=user))

    def test_a_server_that_gives_up_root_answers_root_and_its_new_user(self) -> None:
        (self.folder / "all").mkdir()
        (self.folder / "all").chmod(0o1777)
        self.folder.chmod(0o755)
        for options, user in [("control=on", USER), ("control=on", NOBODY), ("control=./all", USER),
                              ("control=./roots", USER)]:
            process = self.puppet(options)
            self.assert_denied(process.pid, user)
            self.assertEqual(self.tell(process, f"become {user}"), 0)
            self.stats(process.pid)
            self.ctl("set", process.pid, "decay=2s", user=user)
            self.assert_denied(process.pid, OTHER_USER)
            self.assertNotIn(str(process.pid), self.ctl("list", user=OTHER_USER))

    def test_a_user_whom_root_acts_for_is_refused(self) -> None:
        process = self.puppet("control=on", f"act-as {USER}")
        self.assert_denied(process.pid, USER)
        self.stats(process.pid)

    def test_a_user_cannot_steer_capabilities(self) -> None:
        process = self.puppet("control=on", "keep-capabilities", f"become {USER}")
        self.stats(process.pid, USER)
        self.assertIn("capabilities",
                      self.ctl("set", process.pid, "profile=./x", status=1, user=USER))

    def test_users_whom_a_namespace_does_not_map_are_not_one_user(self) -> None:
        process = self.puppet()
        if self.tell(process, "user-namespace") != 0:
            self.skipTest("no user namespaces here")
        self.assert_denied(process.pid, OTHER_USER)


class Interval(ControlCase):
    def test_an_idle_process_leaves_a_series_when_it_is_killed(self) -> None:
        process = self.puppet("profile=%n.pb.gz,profile_interval=100ms,profile_rate=1", "hold 2")
        wanted = self.folder / f"{len(list(self.folder.glob('0*'))) + 2:04}.pb.gz"
        eventually(wanted.exists)
        self.assertEqual(addresses_of(process.pid), [])
        process.kill()
        self.assertEqual(process.wait(PATIENCE), -signal.SIGKILL)
        self.assertEqual(Profile(wanted).total("inuse_space", "hold"), 2 * MIB)

    def test_a_failure_of_the_thread_reaches_standard_error_once(self) -> None:
        (self.folder / "gone").mkdir()
        process = self.puppet("profile=gone/heap,profile_rate=1")
        (self.folder / "gone").rmdir()
        self.tell(process, "configure profile_interval=100ms")
        eventually(lambda: self.tell(process, "hold 1") == self.tell(process, "release") == 0
                   and select.select([process.stderr], [], [], 0)[0])
        self.assertIn("cannot write the profile", self.finish(process, 1)[1])


if __name__ == "__main__":
    main()
