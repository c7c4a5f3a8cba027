"""Under ebb-run, the heap shares a process with whatever else the program links, loads or does."""

import json
import os
import re
import sys
import unittest
from collections.abc import Sequence
from pathlib import Path

from support import BUILD, EBB_RUN, HERE, Case, install, listed_symbols, needed_libraries, run

SOURCES = HERE / "sharing"

PHP = """
$page = new DOMDocument();
$page->loadXML("<list>" . str_repeat("<item>\\u{e9}bb</item>", 2000) . "</list>");
echo mb_strtoupper($page->textContent), iconv("UTF-8", "UTF-16", $page->saveXML()) ? "." : "?";
echo implode(",", get_loaded_extensions());
"""

CTYPES = """
import ctypes, sys
libc = ctypes.CDLL("libc.so.6")
libc.strdup.restype = libc.malloc.restype = ctypes.c_void_p
owns = ctypes.CDLL(None).ebb_owns
owns.restype = ctypes.c_bool
for block in map(ctypes.c_void_p, (libc.strdup(b"text"), libc.malloc(10))):
    print(owns(block))
    libc.free(block)
heap = ctypes.CDLL("libebbmalloc.so.0")
for name in sys.argv[1:]:
    if hasattr(libc, name) and len({ctypes.cast(getattr(library, name), ctypes.c_void_p).value
                                    for library in (libc, heap)}) == 2:
        print(name, "differs")
"""


class OtherAllocators(Case):
    @classmethod
    def setUpClass(cls) -> None:
        super().setUpClass()
        run("c++", "-std=c++17", "-fsized-deallocation", "-fno-builtin", "-c",
            SOURCES / "forms.cpp", cwd=cls.scratch)

    def find(self, name: str) -> tuple[str, str]:
        found = re.search(rf"(lib{name}\.so\.\d+) .*=> (.*)", run("/sbin/ldconfig", "-p").stdout)
        if not found:
            self.skipTest(f"{name} is not installed")
        return found[1], found[2]

    def assert_works_when_linked_with(self, name: str) -> None:
        soname, path = self.find(name)
        for flags in (list[str](), ["-static-libstdc++"]):
            with self.subTest(flags=flags):
                program = self.scratch / name
                run("c++", self.scratch / "forms.o", path, "-ldl", "-o", program, *flags)
                self.assertIn(soname, needed_libraries(program))
                done = run(EBB_RUN, program)
                self.assertEqual((done.stdout, done.stderr), ("text\n123\n", ""))

    def test_jemalloc(self) -> None:
        self.assert_works_when_linked_with("jemalloc")

    def test_tcmalloc(self) -> None:
        self.assert_works_when_linked_with("tcmalloc_minimal")

    def test_mimalloc(self) -> None:
        self.assert_works_when_linked_with("mimalloc")


class DeepBinding(Case):
    plugin: Path
    program: Path

    @classmethod
    def setUpClass(cls) -> None:
        super().setUpClass()
        (cls.scratch / "hosts" / "plugins").mkdir(parents=True)
        cls.plugin = cls.scratch / "hosts" / "plugins" / "plugin.so"
        run("cc", "-shared", "-fPIC", "-fno-builtin", SOURCES / "plugin.c", "-o", cls.plugin)
        cls.program = cls.build_host()

    @classmethod
    def build_host(cls, *flags: str) -> Path:
        """Only the host library's own RUNPATH and $ORIGIN lead to the plugin."""
        name = "".join(["host", *flags])
        library = cls.scratch / "hosts" / f"lib{name}.so"
        run("cc", "-shared", "-fPIC", "-D_GNU_SOURCE", *flags, SOURCES / "host.c", "-o", library,
            "-Wl,--enable-new-dtags,-rpath,$ORIGIN/plugins", "-ldl")
        run("cc", "-xc", "-", "-xnone", "-Wl,--no-as-needed", library, "-o", cls.scratch / name,
            input="int main(void) { return 0; }")
        return cls.scratch / name

    def test_plugin_shares_the_heap_and_keeps_its_own_functions(self) -> None:
        for name in (self.plugin, "plugin.so", "$ORIGIN/plugins/plugin.so"):
            for way in (dict[str, int](), {"BY_DLMOPEN": 1}):
                with self.subTest(name=name, way=way):
                    done = run(EBB_RUN, self.program, env={"PLUGIN": name, **way})
                    self.assertEqual((done.stdout, done.stderr), ("plugin\n", ""))

    def test_the_bridge_serves_a_program_that_links_the_heap(self) -> None:
        """In one that isn't PIE, the address of free is that of a stub in the program."""
        bridge = EBB_RUN.with_name("libebbmalloc-bridge.so")
        shared = BUILD / "lib" / "libebbmalloc.so"
        static = [shared.with_suffix(".a"), "-lurcu-common", "-pthread"]
        ways: list[tuple[Sequence[object], str]] = [
            (static, f"{bridge}"), ([*static, "-rdynamic"], f"{bridge}"),
            (static, f"{shared}:{bridge}"), (["-fno-pie", "-no-pie"], f"{shared}:{bridge}"),
            ([shared, f"-Wl,-rpath,{shared.parent}"], f"{bridge}")]
        for flags, preload in ways:
            with self.subTest(flags=flags, preload=preload):
                run("cc", "-D_GNU_SOURCE", SOURCES / "host.c", "-xc", "-", "-xnone", *flags, "-ldl",
                    "-o", self.scratch / "linked", input="#include <stdlib.h>\n"
                    "int main(void) { void (*volatile release)(void *) = free; release(0); }")
                done = run(self.scratch / "linked",
                           env={"PLUGIN": self.plugin, "LD_PRELOAD": preload})
                self.assertEqual((done.stdout, done.stderr), ("plugin\n", ""))

    def test_a_failure_to_load_reads_as_without_ebb_run(self) -> None:
        env = {"PLUGIN": "absent.so"}
        expected = run(self.program, env=env).stdout
        self.assertIn("absent.so", expected)
        self.assertEqual(run(EBB_RUN, self.program, env=env).stdout, expected)

    def test_the_flag_is_dropped_where_libc_cannot_be_changed(self) -> None:
        done = run(EBB_RUN, self.build_host("-DFORBID_MPROTECT"), env={"PLUGIN": "plugin.so"})
        self.assertEqual((done.stdout, done.stderr), ("host\n", ""))

    def test_a_handle_of_libc_leads_to_the_heap(self) -> None:
        done = run(EBB_RUN, sys.executable, "-c", CTYPES, *listed_symbols("libc.txt"), "unshare")
        self.assertEqual(done.stdout, "True\nTrue\nunshare differs\n")

    def test_libc_is_left_read_only(self) -> None:
        script = "import ctypes; ctypes.CDLL('libc.so.6'); print(open('/proc/self/maps').read())"

        def rights(*launcher: Path) -> set[str]:
            maps = run(*launcher, sys.executable, "-c", script).stdout
            return set(re.findall(r" (\S{4}) 00000000 .*/libc[.-]", maps))

        self.assertEqual(rights(EBB_RUN), rights())
        self.assertTrue(rights())

    def test_php_with_its_extensions(self) -> None:
        expected = run("php", "-r", PHP).stdout
        self.assertIn("mbstring", expected)
        done = run(EBB_RUN, "--stats=json", "php", "-r", PHP)
        self.assertEqual(done.stdout, expected)
        report = json.loads(done.stderr)
        self.assertEqual(report["replaces_malloc"], 1)
        self.assertGreater(report["refills"], 0)


class GivingUpRoot(Case):
    def test_setpriv_with_the_reclaimer_running(self) -> None:
        """From an installed copy, since the other user may not be able to read the build."""
        if os.getuid() != 0:
            self.skipTest("only root can change its ids")
        self.scratch.chmod(0o755)
        done = run(install(self.scratch)["bindir"] / "ebb-run", "--options", "background=on",
                   "setpriv", "--reuid", 65534, "--regid", 65534, "--clear-groups",
                   "cat", "/proc/self/status")
        self.assertEqual(done.stderr, "")
        status = {name: values for name, *values in map(str.split, done.stdout.splitlines())}
        self.assertEqual([status[name] for name in ("Uid:", "Gid:", "Groups:", "Threads:")],
                         [["65534"] * 4, ["65534"] * 4, [], ["2"]])


if __name__ == "__main__":
    unittest.main()
