"""top and flame: what they make of profiles, good and bad."""

import gzip
import json
import re
import unittest
from collections import Counter
from pathlib import Path

from profiles import Profile, encode, message
from puppets import ControlCase
from subjects import INSTRUMENTED, MIB, main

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
        "<shop::Cart as shop::Total>::sum::{closure#0}",
    "parse.constprop.0": "parse",
    "_Znonsense": "_Znonsense",
    "_RNvB_1a": "_RNvB_1a",
}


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
        others = ["allocate_user", "leak_by_malloc", "session_alloc", "prealloc", "gemalloc",
                  "_ZNSt6thread6_State3runEv"]
        name = self.write("a", *((1, [first, "main"]) for first in wrappers + others),
                          (1, ["xmalloc"]), (1, []))
        self.assertEqual(self.folded(name), {
            "main": len(wrappers), "xmalloc": 1, "(unknown)": 1, "main;std::thread::_State::run": 1,
            **{f"main;{other}": 1 for other in others[:-1]}})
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

    def test_threads_are_told_apart_by_their_names_at_the_time(self) -> None:
        pid = self.puppet("control=on,profile=on,profile_rate=1", "name a;\x1b", "hold 1",
                          "name reader", "hold 2", "name idle").pid
        rows = [" ".join(line.split()) for line in self.ctl("top", "--by=thread", pid).splitlines()]
        self.assertEqual(rows[1], "HELD SHARE BLOCKS THREAD")
        self.assertRegex("\n".join(rows[2:]), r"^2.0 MiB \S+ 2048 reader\n2.0 MiB in hold < .*\n"
                                              r"1.0 MiB \S+ 1024 a;\\x1b\n")
        self.assertEqual({stack.split(";")[0]: size
                          for stack, size in self.folded("--by=thread", pid).items()
                          if stack.endswith(";hold")}, {"a,\\x1b": MIB, "reader": 2 * MIB})

    def test_heaps_are_told_apart(self) -> None:
        self.scenario("heaps", "profile=heap.pb.gz,profile_rate=1")
        self.assertEqual(
            re.findall(r"% +(\d+)  (.*)", self.ctl("top", "--by=heap", "heap.pb.gz")),
            [("3", "orders"), ("2", '\\xff"' + "x" * 61), ("1", "(default)")])

    def test_allocations_are_ranked_by_calls_whether_or_not_they_live(self) -> None:
        pid = self.puppet("control=on,profile=on,profile_rate=1", "hold 3", "release").pid
        self.ctl("profile", pid, "early")
        self.assertRegex(self.ctl("top", "--allocations", pid),
                         r"^30\d\d allocations, .*\n +CALLS .*\n +3072 .*% +3\.0 MiB  hold\b")
        self.assertEqual(self.folded("--allocations", "--base=early", pid), {})
        self.ctl("flame", "--allocations", pid, "out.html")
        self.assertRegex((self.folder / "out.html").read_text(),
                         rf'(?s)"isCalls":true.*\[{3 * MIB},3072,')

    def test_it_says_when_the_heap_counts_more(self) -> None:
        pid = self.puppet("control=on", "hold 4", "sample 1", "hold 1").pid
        self.assertRegex(self.ctl("top", pid), r"^1\.0 MiB held.*\nThe heap counts 5\.\d MiB")

    def test_a_profile_from_before_there_were_labels_is_read(self) -> None:
        path = Path(__file__).resolve().parent / "unlabelled.pb.gz"
        total = Profile(path).total("inuse_space")
        self.assertEqual(sum(self.folded(path).values()), total)
        self.assertRegex(self.ctl("top", "--by=thread", path), r"100\.0% +\d+  \(unknown\)\n")

    def test_a_bad_file_gets_a_clear_error(self) -> None:
        whole = encode([(1, ["main"])])
        plain = gzip.decompress(whole)
        cases = [(whole[:size], "is cut short") for size in range(1, len(whole), 7)]
        cases += [(b"", "is empty"), (b"#!/bin/sh\n", "is not a heap profile"),
                  (gzip.compress(b"text"), "is not a heap profile"), (plain[:-1], "is damaged"),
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


def doubling_types(levels: int) -> str:
    """C++ types, mangled to follow `_Z1fI`. Each is a pair of the one before."""
    digits = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ"
    numbers = [*digits, *("1" + digit for digit in digits)]
    return "4PairIiiE" + "".join(f"S0_IS{number}_S{number}_E" for number in numbers[1:levels])


@unittest.skipIf(INSTRUMENTED, "a sanitizer needs more memory and time, and holds signals back")
class Limits(ReadingCase):
    """Small files that stand for much. The time is the processor's, and several times the need."""

    def capped(self, contents: bytes, status: int) -> str:
        (self.folder / "big").write_bytes(contents)
        return self.ctl("top", "--folded", "big", status=status,
                        caller=["prlimit", f"--as={400 * MIB}", "--cpu=10"])

    def test_a_name_that_unfolds_without_end_stays_mangled(self) -> None:
        short, endless = (f"_Z1fI{doubling_types(levels)}Evv" for levels in (4, 50))
        # The last two print nothing while the demangler walks them.
        silent = f"_Z1fIDpFv{doubling_types(50)}EEvv"
        for symbol in (endless, silent, "_RNvC1a1bMC0FGzzzzzzzzzz_Eu"):
            lines = self.capped(encode([(1, [symbol]), (2, [short])]), 0).splitlines()
            self.assertCountEqual(lines, [f"{symbol} 1", "f 2"])

    def test_a_file_beyond_a_limit_is_refused(self) -> None:
        start = gzip.decompress(encode([(1, ["main"])]))
        inlined = message((4, message((1, 99), *[(4, message((1, 5)))] * 1000)))
        deep = message((2, message((1, b"\x63" * 33000), (2, bytes(4)))))
        for more, limit in [
                (b"\x12\x00" * 16 * MIB, "2 million entries, or 256 MiB decoded"),
                (message((4, b"\x22\x00" * 1000)) * 9000, "2 million entries, or 256 MiB decoded"),
                (b"\x1a\x00" * 10001, "10,000 binaries"),
                (inlined * 501, "500,000 addresses of code"),
                (inlined + deep, "32 million frames")]:
            self.assertEqual(self.capped(gzip.compress(start + more, 1), 1),
                             f"ebb-ctl: 'big' is too large: the limit is {limit}\n")
        self.assertIn("256 MiB, unpacked", self.capped(gzip.compress(bytes(257 * MIB), 1), 1))
        self.assertIn("256 MiB, unpacked", self.ctl("top", "/dev/zero", status=1))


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


if __name__ == "__main__":
    main()
