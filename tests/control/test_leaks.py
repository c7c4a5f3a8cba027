"""What `leaks` says of servers that leak, and of those that only seem to."""

import json
import os
import re
import signal
import socket
import subprocess
from collections.abc import Callable

from profiles import encode
from puppets import ControlCase, answer, eventually
from subjects import MIB, PATIENCE, main


class Leaks(ControlCase):
    def serve(self, program: str, *words: str, options: str = "") -> int:
        server = self.start([self.built("ebb-run"), "--control", self.built(program), *words],
                            options)
        assert server.stdout
        self.assertEqual(server.stdout.readline(), "ready\n")
        return server.pid

    def leaks(self, pid: int) -> str:
        before = self.stats(pid)["options"]
        report = self.ctl("leaks", "--seconds=3", pid)
        self.assertEqual(self.stats(pid)["options"], before)
        return report

    def test_it_names_the_leak_of_a_c_server_and_not_its_caches(self) -> None:
        report = self.leaks(self.serve("leaking", "leak"))
        self.assertRegex(report, r"growing:\n\n .*iB/s  remember_session\b.* about \d{3} bytes\n"
                                 r" +from main\b")
        self.assertNotIn("replace_", report)

    def test_it_names_the_leak_of_a_cxx_server(self) -> None:
        self.assertRegex(self.leaks(self.serve("leaking-cxx")),
                         r"growing:\n\n .*iB/s  shop::History::remember\b.*\n +from shop::serve\b")

    def test_it_names_a_slow_leak_and_a_doubling_array_but_no_full_cache(self) -> None:
        for options in ("", "profile=/dev/null"):
            report = self.leaks(self.serve("library", "leak", options=options))
            self.assertCountEqual(re.findall(r"iB/s  (\w+)", report),
                                  ["lend_for_good", "note_visit"], report)

    def test_a_cache_that_another_caller_has_filled_is_no_leak(self) -> None:
        self.assertIn("No leak found",
                      self.leaks(self.serve("library", "steady", options="profile=/dev/null")))

    def test_replacing_old_blocks_is_no_leak(self) -> None:
        self.assertIn("No leak found", self.leaks(self.serve("leaking", "steady")))

    def test_growth_outside_the_heap_is_told_apart(self) -> None:
        self.assertRegex(self.leaks(self.serve("leaking", "map")),
                         "not in live blocks.\nMemory outside the heap grows")

    def test_the_settings_are_put_back_after_an_interrupt(self) -> None:
        pid = self.puppet("control=on,profile_rate=3M").pid
        before = self.stats(pid)["options"]
        watcher = subprocess.Popen([self.built("ebb-ctl"), "leaks", "--seconds=3000", str(pid)],
                                   stderr=subprocess.PIPE, text=True)
        self.addCleanup(watcher.kill)
        eventually(lambda: self.stats(pid)["sampling_rate_bytes"])
        watcher.send_signal(signal.SIGINT)
        self.assertIn("too short", watcher.communicate(timeout=PATIENCE)[1])
        self.assertEqual(self.stats(pid)["options"], before)

    def test_a_profiler_that_is_on_keeps_its_rate(self) -> None:
        for process in (self.puppet("control=on,profile=heap.pb.gz,profile_rate=3M"),
                        self.puppet("control=on", f"sample {3 * MIB}")):
            self.assertIn("No leak found", self.ctl("leaks", "--seconds=1", process.pid))
            self.assertEqual(self.stats(process.pid)["sampling_rate_bytes"], 3 * MIB)

    def test_debugging_information_adds_the_line_and_the_inlined_function(self) -> None:
        pid = self.serve("leaking", "leak")
        self.ctl("set", pid, "profile=on,profile_rate=1")
        eventually(lambda: "remember_session" in self.ctl("top", pid))
        self.assertRegex(self.ctl("top", pid), r"remember_session \(leaking\.c:42 in copy_cookie\)")


LOOKS = 32
# For each stack, from its innermost function out: a size, the sampled blocks and the other ones.
Heap = dict[str, tuple[int, int, int]]


class Verdicts(ControlCase):
    """A mock plays the process, so that each look sees just what the test says."""

    def named(self, heap_at: Callable[[int], Heap]) -> list[str]:
        puppet = self.puppet("control=on,profile=on,profile_rate=1")
        report = self.stats(puppet.pid)
        heaps = [heap_at(look) for look in range(LOOKS)]

        def play(client: socket.socket) -> None:
            heap, body = heaps[0], b""
            if b" stats " in self.request:
                blocks = [(size, sampled + others) for size, sampled, others in heap.values()]
                report["live_bytes"] = sum(size * count for size, count in blocks)
                for entry in report["classes"]:
                    entry["live_blocks"] = sum(count for size, count in blocks
                                               if size == entry["block_bytes"])
                body = json.dumps(report).encode()
            elif self.request.endswith(b" profile\0"):
                body = encode([(size, stack.split()) for stack, (size, _, _) in heap.items()],
                              [sampled for _, sampled, _ in heap.values()])
                heaps.append(heaps.pop(0))
            client.sendall(answer(body))

        # Besides two for each look, it asks for the settings, sets them and puts them back.
        with self.mock(play, 2 * LOOKS + 3):
            verdict = self.ctl("leaks", "--seconds=1", "--dir=.", os.getpid())
        return re.findall(r"iB/s  (\w+)", verdict)

    def test_an_array_is_named_although_it_doubles_again_at_the_very_end(self) -> None:
        self.assertEqual(self.named(lambda look: {
            "append": (MIB << (look > 10) + (look > 29), 1, 0), "forget": (64, 100 * look, 0),
            "cache": (2048, 1000 * look, 40000 - 1000 * look)}), ["append", "forget"])

    def test_growth_that_shrinking_cancels_is_none_even_in_a_size_that_leaks(self) -> None:
        self.assertEqual(self.named(lambda look: {
            "cache serve": (512, 1000 * look, 0), "cache start": (512, 40000 - 1000 * look, 0),
            "forget": (512, 900 * look, 0)}), ["forget"])


if __name__ == "__main__":
    main()
