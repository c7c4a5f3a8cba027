"""top, flame and leaks: what they make of profiles, good and bad."""

import gzip
import json
import os
import re
import signal
import subprocess
import unittest
from collections import Counter

from profiles import Profile, encode
from puppets import WITH_READER, ControlCase, eventually
from subjects import MIB, PATIENCE, main

WITH_LINES = unittest.skipUnless(os.environ.get("EBB_TEST_LINES"), "built without libdw")
NASTY = '</script><img src=x onerror="alert(1)">\x1b[2J;&\\'

NAMES = {
    "_ZN4shop5Cache3putERKNSt7__cxx1112basic_stringIcSt11char_traitsIcESaIcEEE": "shop::Cache::put",
    "_ZNK4shop5TableIiE4findIlEEPiT_": "shop::Table::find",
    "_ZN12_GLOBAL__N_14loadEv.cold": "(anonymous namespace)::load",
    "_ZZNK4shop4Cart3sumEvENKUliE_clEi": "shop::Cart::sum::{lambda#1}::operator()",
    "_ZN4shoplsIiEEvRNS_3LogET_": "shop::operator<<",
    "_ZN4shop4nameB5cxx11Ev": "shop::name",
    "_Znam": "operator new[]",
    "_ZN4shop4cart3add17h0123456789abcdefE": "shop::cart::add",
    "_ZN49_$LT$shop..Cart$u20$as$u20$core..clone..Clone$GT$5clone17h0123456789abcdefE.llvm.12":
        "<shop::Cart as core::clone::Clone>::clone",
    "_RNvNtCs1234_4shop4cart3add": "shop::cart::add",
    "_RINvMCs1234_4shopINtB3_4CartmE3addRShKj4_EB3_": "<shop::Cart>::add",
    "_RNCNvXCs1234_4shopNtB4_4CartNtB4_5Total3sum0B4_":
        "<shop::Cart as shop::Total>::sum::{closure}",
    "parse.constprop.0": "parse",
    "_Znonsense": "_Znonsense",
    "_RNvB_1a": "_RNvB_1a",
}


@WITH_READER
class ReadingCase(ControlCase):
    def write(self, name: str, *samples: tuple[int, list[str]]) -> str:
        (self.folder / name).write_bytes(encode(samples))
        return name

    def folded(self, *words: object) -> dict[str, int]:
        rows = (line.rpartition(" ") for line in self.ctl("top", "--folded", *words).splitlines())
        return {stack: int(size) for stack, _, size in rows}


class Top(ReadingCase):
    def test_it_lists_functions_with_their_callers_largest_first(self) -> None:
        name = self.write("a", (MIB, ["log", "main"]), (2 * MIB, ["put", "load", "main"]),
                          (5 * MIB, ["xmalloc", "put", "serve", "main"]))
        self.assertEqual([" ".join(line.split()) for line in self.ctl("top", name).splitlines()], [
            "8.0 MiB held, estimated from one sample in every 512.0 KiB",
            "HELD SHARE BLOCKS FUNCTION", "7.0 MiB 87.5% 2 put", "5.0 MiB from serve < main",
            "2.0 MiB from load < main", "1.0 MiB 12.5% 1 log", "1.0 MiB from main"])
        self.assertRegex(self.ctl("top", "--count=1", name), "main\nand 1 more; --count=2")

    def test_a_base_leaves_what_has_grown(self) -> None:
        self.write("early", (9, ["same"]), (5, ["grows"]), (8, ["shrinks"]))
        self.write("late", (9, ["same"]), (7, ["grows"]), (1, ["shrinks"]), (3, ["new"]))
        self.assertEqual(self.folded("--base=early", "late"), {"grows": 2, "new": 3})
        self.assertRegex(self.ctl("top", "--base=early", "late"),
                         r"less than in the base.*\n.*\n.* 60\.0% .* new\n.* 40\.0% .* grows\n$")

    def test_names_are_demangled(self) -> None:
        for symbol, name in NAMES.items():
            self.assertEqual(self.folded(self.write("a", (1, [symbol]))), {name: 1})

    def test_wrappers_are_looked_through_unless_they_are_to_be_kept(self) -> None:
        wrappers = ["_Znwm", "xmalloc", "xstrdup", "ztrymalloc_usable", "ngx_palloc", "g_malloc0",
                    "CRYPTO_zalloc", "_PyMem_RawMalloc", "__rust_alloc", "_ZNSt6vectorIiE4growEv",
                    "_ZN5alloc7raw_vec11finish_grow17h0123456789abcdefE"]
        others = ["allocate_user", "leak_by_malloc", "session_alloc", "_ZNSt6thread6_State3runEv"]
        name = self.write("a", *((1, [first, "main"]) for first in wrappers + others),
                          (1, ["xmalloc"]), (1, []))
        self.assertEqual(self.folded(name), {
            "main": len(wrappers), "xmalloc": 1, "(unknown)": 1, "main;std::thread::_State::run": 1,
            **{f"main;{other}": 1 for other in others[:3]}})
        self.assertIn("main;operator new", self.folded("--keep-wrappers", name))

    def test_a_process_and_its_file_give_the_same_bytes(self) -> None:
        process = self.puppet("control=on")
        self.assertIn("profile=on", self.ctl("top", process.pid, status=1))
        self.ctl("set", process.pid, "profile=on,profile_rate=4K")
        self.tell(process, "hold 3")
        self.ctl("profile", process.pid, "heap.pb.gz")
        stacks = self.folded(process.pid)
        self.assertEqual(stacks, self.folded("heap.pb.gz"))
        self.assertEqual(sum(size for stack, size in stacks.items() if stack.endswith(";hold")),
                         Profile(self.folder / "heap.pb.gz").total("inuse_space", "hold"))

    def test_a_bad_file_gets_a_clear_error(self) -> None:
        whole = encode([(1, ["main"])])
        plain = gzip.decompress(whole)
        cases = [(whole[:size], "is cut short") for size in range(1, len(whole), 7)]
        cases += [(b"", "is empty"), (b"#!/bin/sh\n", "is not a heap profile"),
                  (gzip.compress(b"text"), "is not a heap profile"), (plain[:-1], "is cut short"),
                  (gzip.compress(plain.replace(b"inuse", b"other")), "is not a heap profile"),
                  (whole[:-8] + bytes(8), "is damaged"),
                  (plain + b"\x12\x02\x08\x63", "is damaged")]
        for contents, complaint in cases:
            (self.folder / "bad").write_bytes(contents)
            self.assertEqual(self.ctl("top", "bad", status=1), f"ebb-ctl: 'bad' {complaint}\n")
        self.assertIn("No such file", self.ctl("top", "missing", status=1))
        self.assertIn("Is a directory", self.ctl("flame", ".", "out.html", status=1))
        self.assertEqual(self.files(), ["bad"])

    def test_a_name_stays_text(self) -> None:
        self.assertEqual(self.folded(self.write("a", (1, [NASTY]))),
                         {NASTY.replace("\x1b", "\\x1b").replace(";", ","): 1})


class Flame(ReadingCase):
    def test_the_page_holds_every_stack_and_no_name_is_markup(self) -> None:
        self.ctl("flame", self.write("<b>", (5, [NASTY, "main"]), (3, ["main"])), "out.html")
        page = (self.folder / "out.html").read_text()
        data = json.loads(re.findall(r'(?s)application/json">(.*?)</script>', page)[0])
        self.assertEqual({tuple(data["names"][index] for index in stack[2:]): stack[0]
                          for stack in data["stacks"]},
                         {("main", NASTY.replace("\x1b", "\\x1b")): 5, ("main",): 3})
        self.assertEqual(Counter(re.findall(r"<(script|img|b)\b", page)), {"script": 2})
        self.assertNotRegex(page, "https?:|innerHTML")

    def test_it_replaces_only_another_graph(self) -> None:
        name = self.write("heap.pb.gz", (1, ["main"]))
        for _ in range(2):
            self.ctl("flame", name, "out.html")
        self.assertIn("not a flame graph", self.ctl("flame", name, name, status=1))


class Leaks(ReadingCase):
    def serve(self, program: str, *words: str) -> int:
        server = self.start([self.built("ebb-run"), "--control", self.built(program), *words], "")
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

    def test_a_profiler_that_is_on_is_left_alone(self) -> None:
        for process in (self.puppet("control=on,profile=heap.pb.gz,profile_rate=3M"),
                        self.puppet("control=on", f"sample {3 * MIB}")):
            self.assertIn("No leak found", self.ctl("leaks", "--seconds=1", process.pid))
            self.assertEqual(self.stats(process.pid)["sampling_rate_bytes"], 3 * MIB)

    @WITH_LINES
    def test_debugging_information_adds_the_line_and_the_inlined_function(self) -> None:
        pid = self.serve("leaking", "leak")
        self.ctl("set", pid, "profile=on,profile_rate=1")
        eventually(lambda: "remember_session" in self.ctl("top", pid))
        self.assertRegex(self.ctl("top", pid), r"remember_session \(leaking\.c:42 in copy_cookie\)")


if __name__ == "__main__":
    main()
