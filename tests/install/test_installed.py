"""What `meson install` leaves, and programs built against it outside the checkout."""

import json
import platform
import re
import shlex
import shutil
import unittest
from collections.abc import Sequence
from pathlib import Path

from support import (HERE, VERSION, Case, Done, Variables, defined_symbols, install, listed_symbols,
                     meson_build, needed_libraries, run)

CONSUMER = HERE / "consumer"
LIBRARIES = ("ebbmalloc", "ebbzone")


class Installed(Case):
    dirs: dict[str, Path]
    libdir: Path
    env: Variables

    @classmethod
    def setUpClass(cls) -> None:
        super().setUpClass()
        cls.dirs = install(cls.scratch / "root")
        cls.libdir = cls.dirs["libdir"]
        cls.env = {"PKG_CONFIG_PATH": cls.libdir / "pkgconfig", "LD_LIBRARY_PATH": cls.libdir,
                   "PKG_CONFIG_SYSROOT_DIR": cls.scratch / "root"}

    def compile(self, source: str, packages: Sequence[str], *flags: str) -> Path:
        """Builds a consumer as a Makefile would."""
        query = ["--static"] if {"-static", "-static-pie"} & set(flags) else []
        found = run("pkg-config", "--cflags", "--libs", *query, *packages, env=self.env).stdout
        program = self.scratch / "program"
        run("c++" if source.endswith(".cc") else "cc", "-Wl,--as-needed", *flags, CONSUMER / source,
            "-o", program, *shlex.split(found))
        return program

    def test_libraries_are_versioned(self) -> None:
        for name in LIBRARIES:
            real = self.libdir / f"lib{name}.so.{VERSION}"
            self.assertEqual((self.libdir / f"lib{name}.so").resolve(), real)
            self.assertIn(f"soname: [lib{name}.so.0]", run("readelf", "-d", real).stdout)
            self.assertEqual(run("pkg-config", "--modversion", name, env=self.env).stdout.strip(),
                             VERSION)

    def test_shared_libraries_export_just_the_listed_symbols(self) -> None:
        self.assertEqual(defined_symbols(self.libdir / "libebbmalloc.so"),
                         listed_symbols("ebbmalloc.txt", "libc.txt", "cxx.txt", "credentials.txt",
                                        "stand_ins.txt", "compat.txt"))
        self.assertEqual(defined_symbols(self.libdir / "libebbzone.so"),
                         listed_symbols("ebbzone.txt"))

    def test_each_operator_has_an_address_of_its_own(self) -> None:
        """Valgrind tells delete from delete[] by that."""
        table = run("nm", "-D", self.libdir / "libebbmalloc.so").stdout
        self.assertEqual(len(set(re.findall(r"(?m)^(\w+) . _Z[nd]", table))), 20)

    def test_static_libraries_keep_to_their_prefix(self) -> None:
        for name, others in (("ebbmalloc", listed_symbols("libc.txt", "stand_ins.txt",
                                                          "compat.txt")),
                             ("ebbzone", set())):
            symbols = defined_symbols(self.libdir / f"lib{name}.a")
            self.assertEqual({symbol for symbol in symbols if not symbol.startswith("ebb_")},
                             others)

    def test_headers_and_manuals_name_every_listed_call(self) -> None:
        for name in LIBRARIES:
            header = run("cc", "-E", "-P", self.dirs["includedir"] / f"{name}.h").stdout
            manual = (self.dirs["mandir"] / "man3" / f"{name}.3").read_text()
            calls = listed_symbols(f"{name}.txt")
            self.assertEqual(set(re.findall(r"__attribute__.*?\b(ebb_\w+)\(", header)), calls)
            self.assertEqual(calls - set(re.findall(r"ebb_\w+", manual)), set())

    def test_manuals_render_without_warnings(self) -> None:
        for page in ("man1/ebb-compare.1", "man1/ebb-ctl.1", "man1/ebb-run.1",
                     "man3/ebbmalloc.3", "man3/ebbzone.3"):
            done = run("man", "--warnings", "--local-file", self.dirs["mandir"] / page)
            self.assertEqual(done.stderr, "")
            self.assertIn("SYNOPSIS", done.stdout)

    def test_heap_loads_neither_libstdcxx_nor_an_rcu_flavour(self) -> None:
        needed = {name.split(".")[0] for name in needed_libraries(self.libdir / "libebbmalloc.so")
                  if not name.startswith("ld-")}
        glibc = tuple(map(int, platform.libc_ver()[1].split(".")[:2]))
        parts_of_libc = {"libdl", "libpthread"} if glibc < (2, 34) else set()
        self.assertEqual(needed, {"libc", "liburcu-common", *parts_of_libc})

    def test_headers_compile_alone_as_c11_and_cxx17(self) -> None:
        for name in LIBRARIES:
            for language in (["cc", "-xc", "-std=c11"], ["c++", "-xc++", "-std=c++17"]):
                run(*language, "-fsyntax-only", "-Wall", "-Wextra", "-Wpedantic", "-Wshadow",
                    "-Werror", "-I", self.dirs["includedir"], "-", input=f"#include <{name}.h>\n")

    def test_pkg_config_keeps_the_allocator(self) -> None:
        for flags in (list[str](), ["-O2", "-flto", "-Wl,--gc-sections"], ["-static"],
                      ["-static-pie"], ["-Wl,--no-as-needed", "-lpthread"]):
            with self.subTest(flags=flags):
                self.assert_on_ebbmalloc(self.compile("silent.c", ["ebbmalloc"], *flags),
                                         env=self.env)

    def test_pkg_config_keeps_the_allocator_with_gold_too(self) -> None:
        if not shutil.which("ld.gold"):
            self.skipTest("gold is not installed")
        self.assert_on_ebbmalloc(self.compile("silent.c", ["ebbmalloc"], "-fuse-ld=gold"),
                                 env=self.env)

    def test_compiled_in_options_apply_and_the_environment_overrides_them(self) -> None:
        def options(program: Path, given: Variables) -> set[str]:
            report = json.loads(run(program, env={**self.env, **given}).stderr)
            return set(report["options"].split(","))

        for flags in (list[str](), ["-O2", "-flto", "-fvisibility=hidden"], ["-static"],
                      ["-xc++"]):
            with self.subTest(flags=flags):
                program = self.compile("defaults.c", ["ebbmalloc"], *flags)
                self.assertLessEqual({"decay=7s", "shards=5"}, options(program, {}))
                self.assertLessEqual({"decay=7s", "shards=2"},
                                     options(program, {"EBB_OPTIONS": "shards=2"}))
                self.assertEqual(run(program, env={**self.env, "EBB_OPTIONS": "stats=off"}).stderr,
                                 "")

    def test_both_libraries_link_into_a_fully_static_program(self) -> None:
        for packages in (LIBRARIES, LIBRARIES[::-1]):
            self.assertEqual(run(self.compile("zoned.c", packages, "-static")).stdout, "kept\n")

    def test_the_static_packages_leave_only_libc_to_be_loaded(self) -> None:
        program = self.compile("silent.c", ["ebbmalloc-static"], "-Wl,--no-as-needed")
        self.assert_stands_alone(program)
        self.assert_on_ebbmalloc(program)
        for packages in (LIBRARIES, LIBRARIES[::-1]):
            program = self.compile("zoned.c", [f"{name}-static" for name in packages])
            self.assert_stands_alone(program)
            self.assertEqual(run(program).stdout, "kept\n")

    def test_the_header_has_the_version(self) -> None:
        done = run("cc", "-E", "-P", "-I", self.dirs["includedir"], "-include", "ebbmalloc.h", "-",
                   input="EBB_VERSION_MAJOR EBB_VERSION_MINOR EBB_VERSION_PATCH")
        self.assertEqual(done.stdout.split()[-3:], VERSION.split("."))

    def test_the_cxx_header_suits_old_and_spare_dialects(self) -> None:
        for flags in (["-std=c++11"], ["-std=c++17", "-fno-exceptions", "-fno-rtti"]):
            run("c++", *flags, "-Wall", "-Wextra", "-Werror", "-fsyntax-only", "-xc++", "-I",
                self.dirs["includedir"], "-include", "ebbmalloc.hpp", "-",
                input="ebb::heap_scope scope(nullptr);")

    def test_cxx_operators_use_the_heap(self) -> None:
        for flags in (list[str](), ["-static"]):
            program = self.compile("operators.cc", ["ebbmalloc"], "-std=c++17", *flags)
            self.assertEqual(run(program, env=self.env).stdout, "ours\nthrown\n")

    def test_sanitized_program_starts_with_the_plain_library(self) -> None:
        for sanitizer in ("address", "thread"):
            program = self.compile("owns.c", ["ebbmalloc"], f"-fsanitize={sanitizer}")
            done = run(program, env={**self.env, "ASAN_OPTIONS": "detect_leaks=0"})
            self.assertEqual((done.stdout, done.stderr), ("libc's\n", ""))

    def test_meson_finds_it_through_pkg_config(self) -> None:
        project = shutil.copytree(CONSUMER, self.scratch / "meson")
        self.assert_consumers_work(meson_build(project, env=self.env), env=self.env)

    def cmake(self, version: str, status: int = 0) -> Done:
        return run("cmake", "-GNinja", "-S", CONSUMER, "-B", self.scratch / f"cmake-{version}",
                   f"-DCMAKE_PREFIX_PATH={self.dirs['prefix']}", f"-DWANTED_VERSION={version}",
                   status=status)

    def test_cmake_finds_it(self) -> None:
        self.cmake(VERSION)
        run("cmake", "--build", self.scratch / f"cmake-{VERSION}")
        self.assert_consumers_work(self.scratch / f"cmake-{VERSION}")

    def test_cmake_refuses_it_for_a_later_version(self) -> None:
        self.assertIn(f"version: {VERSION}", self.cmake(f"{VERSION}.1", status=1).stderr)

    def moved_launcher(self, folder: str) -> Path:
        shutil.copytree(self.dirs["prefix"], self.scratch / folder, symlinks=True)
        return self.scratch / folder / self.dirs["bindir"].relative_to(self.dirs["prefix"]) \
            / "ebb-run"

    def test_ebb_run_finds_the_library_wherever_the_tree_is_moved(self) -> None:
        for folder in ("moved", "with some spaces"):
            link = self.scratch / f"link to {folder}"
            link.symlink_to(self.moved_launcher(folder))
            done = run(link, "cat", "/proc/self/maps")
            self.assertRegex(done.stdout, re.escape(f"{self.scratch}/{folder}/") + ".*libebbmalloc")
            self.assertEqual(done.stderr, "")

    def test_ebb_run_refuses_a_folder_that_the_loader_would_split(self) -> None:
        self.assertIn("cannot preload from", run(self.moved_launcher("a:b"), "true",
                                                 status=125).stderr)

    def test_ebb_run_says_when_the_library_is_missing(self) -> None:
        launcher = self.moved_launcher("incomplete")
        for library in (self.scratch / "incomplete").rglob("libebbmalloc.so*"):
            library.unlink()
        self.assertRegex(run(launcher, "true", status=125).stderr, "cannot read .*libebbmalloc")


if __name__ == "__main__":
    unittest.main()
