"""Programs written for jemalloc or tcmalloc: on the peer, preloaded, and linked with us."""

import json
import re
import shlex
import unittest
from collections.abc import Iterator
from pathlib import Path

from redis_server import Redis
from support import (BUILD, HERE, SOURCE, VERSION, Case, Variables, extract, install,
                     listed_symbols, needed_libraries, run)

SOURCES = HERE / "compat"
PRELOAD = {"LD_PRELOAD": BUILD / "lib" / "libebbmalloc.so"}
MIB = 1 << 20
# What take_load in check.h allocates.
LOAD_BYTES = 20000 * 1024


class Programs(Case):
    found: Variables

    @classmethod
    def setUpClass(cls) -> None:
        super().setUpClass()
        libdir = install(cls.scratch / "root")["libdir"]
        cls.found = {"PKG_CONFIG_PATH": libdir / "pkgconfig", "LD_LIBRARY_PATH": libdir,
                     "PKG_CONFIG_SYSROOT_DIR": cls.scratch / "root"}

    def ways(self, source: str, *peers: str) -> Iterator[tuple[str, Path, Variables]]:
        """Yields whose heap it is, the program and its environment."""
        compiler = ["c++", "-std=c++17"] if source.endswith(".cc") else ["cc"]
        compiled, program = self.scratch / "compiled.o", self.scratch / "program"
        run(*compiler, "-fno-builtin", "-fPIE", "-c", SOURCES / source, "-o", compiled)
        for peer in peers:
            run(*compiler, compiled, f"-l{peer}", "-pthread", "-o", program)
            self.assertRegex(" ".join(needed_libraries(program)), f"lib{peer}.so")
            # The checks follow jemalloc 5.3, which differs from its forerunner in small ways.
            if peer != "jemalloc" or run("pkg-config", "--atleast-version=5.3", peer,
                                         status=None).returncode == 0:
                yield "peer", program, {}
            yield "ebbmalloc", program, PRELOAD
        for static in (list[str](), ["--static"]):
            flags = run("pkg-config", "--libs", *static, "ebbmalloc", env=self.found).stdout
            run(*compiler, compiled, *static, *shlex.split(flags), "-pthread", "-o", program)
            yield "ebbmalloc", program, self.found

    def test_jemallocs_allocation_calls(self) -> None:
        for heap, program, env in self.ways("mallocx.c", "jemalloc"):
            self.assertEqual(run(program, env=env).stdout, f"{heap}\n", env)
            sampled = run(program, "sampled", cwd=self.scratch,
                          env={**env, "EBB_OPTIONS": "profile=heap.pb,profile_rate=1"})
            self.assertEqual(sampled.stdout, f"{heap}\n", env)

    def test_arenas_and_a_threads_counts(self) -> None:
        for heap, program, env in self.ways("arenas.c", "jemalloc"):
            done = run(program, env=env)
            self.assertEqual(done.stdout, f"{heap}\n", env)
            self.assertEqual(done.stderr.count("must be a copy"), 2 * (heap == "ebbmalloc"))

    def test_mallctl_and_the_reports(self) -> None:
        for heap, program, env in self.ways("mallctl.c", "jemalloc"):
            done = run(program, cwd=self.scratch, env={
                **env, "EBB_OPTIONS": "decay=off", "MALLOC_CONF": "dirty_decay_ms:-1"})
            self.assertEqual(done.stdout, f"{heap}\n", env)
            report = json.loads((self.scratch / "report.json").read_text())
            figures = [int(extract(r"^Allocated: (\d+), active: \d+", text, re.MULTILINE))
                       for text in (done.stderr, (self.scratch / "report.txt").read_text())]
            figures.append(report["jemalloc"]["stats"]["allocated"])
            # The peer's reports show only that they are read in the same way.
            if heap == "ebbmalloc":
                for figure in figures:
                    self.assertAlmostEqual(figure, LOAD_BYTES, delta=MIB)
                ours, theirs = report["ebbmalloc"], report["jemalloc"]["stats"]
                self.assertEqual(ours["live_bytes"], theirs["allocated"])
                self.assertEqual(ours["mapped_bytes"], theirs["mapped"] + theirs["retained"])
                self.assertIn(b"inuse_space", (self.scratch / "100%p.pb").read_bytes())
                (self.scratch / "100%p.pb").unlink()

    def test_gperftools_calls(self) -> None:
        for heap, program, env in self.ways("tcmalloc.cc", "tcmalloc_minimal", "tcmalloc"):
            self.assertEqual(run(program, env=env).stdout, f"{heap}\n", env)


class Probes(Case):
    def probe(self, *flags: str, env: Variables) -> str:
        run("cc", "-D_GNU_SOURCE", "-fno-builtin", "-fPIE", *flags, SOURCES / "prober.c", "-ldl",
            "-o", self.scratch / "prober")
        return run(self.scratch / "prober", env=env).stdout

    def test_the_probe_knows_jemalloc(self) -> None:
        self.assertRegex(self.probe(env={"LD_PRELOAD": "libjemalloc.so.2"}),
                         r"^folly: jemalloc\n5\.\S+\n$")

    def test_probes_are_safe_whoever_defines_malloc(self) -> None:
        for owner, verdict in (("HEAP_MALLOC", "jemalloc"), ("OWN_MALLOC", "another"),
                               ("WRAPPED_MALLOC", "jemalloc")):
            with self.subTest(owner):
                self.assertEqual(self.probe(f"-D{owner}", env=PRELOAD),
                                 f"folly: {verdict}\n{VERSION}-ebbmalloc\n")


class DebiansRedis(Case):
    def test_its_figures_are_true_and_its_purge_works(self) -> None:
        with Redis(self.scratch, env={**PRELOAD, "EBB_OPTIONS": "decay=off"}) as redis:
            def memory(condition: str, least: int, most: int) -> dict[str, int]:
                """Redis takes its figures ten times a second."""
                def read() -> dict[str, int]:
                    return {name: int(value) for name, value in
                            re.findall(r"^(\w+):(\d+)$", redis.ask("info", "memory"), re.MULTILINE)}
                return redis.wait_for(read, lambda figures: least < figures[condition] < most)

            redis.ask("eval", "for i = 1, 25000 do "
                      "redis.call('set', i, string.rep('x', 1000) .. i) end", 0)
            full = memory("allocator_allocated", 24 * MIB, 32 * MIB)
            full = memory("allocator_allocated", full["used_memory"] - MIB,
                          full["used_memory"] + 4 * MIB)
            self.assertLessEqual(full["allocator_allocated"], full["allocator_active"])
            self.assertLessEqual(full["allocator_active"], full["allocator_resident"])
            self.assertAlmostEqual(full["allocator_resident"], redis.anonymous_bytes(),
                                   delta=6 * MIB)
            self.assertIn("ebbmalloc", redis.ask("memory", "malloc-stats"))

            # Unlike flushall, this makes no purge of its own.
            redis.ask("eval", "for i = 1, 25000 do redis.call('del', i) end", 0)
            self.assertGreater(memory("allocator_allocated", 0, 6 * MIB)["allocator_resident"],
                               24 * MIB)
            before = redis.anonymous_bytes()
            self.assertEqual(redis.ask("memory", "purge"), "OK\n")
            self.assertLess(redis.anonymous_bytes(), before - 20 * MIB)
            memory("allocator_resident", 0, 8 * MIB)


class Manual(unittest.TestCase):
    def test_it_lists_every_name_that_is_answered(self) -> None:
        page = (SOURCE / "docs" / "switching.md").read_text()
        code = "".join(path.read_text() for path in (SOURCE / "lib" / "compat").iterdir())
        controls = re.findall(r'X\(\w+, "(.*?)"', code)
        properties = re.findall(r'strcmp\(name, "(.*?)"', code)
        self.assertTrue(controls and properties)
        names = {name.replace("@", "<i>").replace("#", "<j>") for name in controls + properties}
        names |= {name.removeprefix("MallocExtension_") for name in listed_symbols("compat.txt")
                  if not name.startswith(("_Z", "tc_new", "tc_delete"))}
        self.assertEqual(names - set(re.findall(r"`(.*?)`", page)), set())


if __name__ == "__main__":
    unittest.main()
