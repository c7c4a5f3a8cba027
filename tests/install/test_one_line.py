"""New CMake projects that build the heap from its sources, and a Go program."""

import re
import unittest
from pathlib import Path

from support import (BUILD, HERE, SOURCE, Case, defined_symbols, install, make_repository,
                     needed_libraries, run)

CONSUMER = HERE / "consumer"

GO = """
package main

// #cgo pkg-config: ebbmalloc
// #include <stdlib.h>
// #include <ebbmalloc.h>
import "C"
import "fmt"

func main() {
    fmt.Println(C.ebb_owns(C.malloc(1 << 20)))
}
"""


def loader_flags(library: Path) -> list[str]:
    listing = run("readelf", "--dynamic", library).stdout
    return re.findall(r"\((?:SONAME|FLAGS_1)\) +(.*)", listing)


def looked_up_names(library: Path) -> set[str]:
    return set(re.findall(r"\bebb_\w+", run("readelf", "--relocs", "--wide", library).stdout))


class CMake(Case):
    def configure(self, name: str, *options: str, status: int = 0) -> str:
        return run("cmake", "-GNinja", "-S", CONSUMER, "-B", self.scratch / name, *options,
                   status=status).stderr

    def test_fetch_content_gives_what_meson_builds(self) -> None:
        repository = make_repository(self.scratch / "repository")
        self.assertEqual(self.configure("fetched", f"-DREPOSITORY={repository.as_uri()}",
                                        "-DCMAKE_BUILD_TYPE=Debug"), "")
        build = self.scratch / "fetched"
        run("cmake", "--build", build)
        self.assert_consumers_work(build)
        ours, mesons = next(build.rglob("libebbmalloc.so")), BUILD / "lib" / "libebbmalloc.so"
        for aspect in (defined_symbols, loader_flags, looked_up_names):
            self.assertEqual(aspect(ours), aspect(mesons))
        self.assertEqual(sorted(needed_libraries(ours)), sorted(needed_libraries(mesons)))

        run("cmake", "--install", build, "--prefix", self.scratch / "prefix")
        self.assertEqual(sorted(path.name for path in (self.scratch / "prefix").rglob("*.so.0")),
                         ["libebbmalloc.so.0", "libebbzone.so.0"])

    def planned(self, name: str, *options: str) -> str:
        self.configure(name, f"-DSUBDIRECTORY={SOURCE}", *options)
        return run("ninja", "-C", self.scratch / name, "-t", "commands", "silent-shared").stdout

    def test_add_subdirectory_builds_only_what_is_linked(self) -> None:
        commands = self.planned("added")
        self.assertIn("/api/libc.c", commands)
        self.assertNotIn("/zone/", commands)

    def test_a_sanitizer_keeps_malloc(self) -> None:
        commands = self.planned("sanitized", "-DCMAKE_C_FLAGS=-fsanitize=undefined,address")
        self.assertIn("/calls.c", commands)
        self.assertNotIn("/api/libc.c", commands)

    def test_a_missing_liburcu_is_named(self) -> None:
        self.assertIn("liburcu's development package", self.configure(
            "lacking", f"-DSUBDIRECTORY={SOURCE}", f"-DCMAKE_FIND_ROOT_PATH={self.scratch}",
            "-DCMAKE_FIND_ROOT_PATH_MODE_LIBRARY=ONLY", status=1))


class Go(Case):
    def test_cgo_takes_the_flags_of_pkg_config(self) -> None:
        libdir = install(self.scratch / "root")["libdir"]
        (self.scratch / "main.go").write_text(GO)
        run("go", "build", "-o", "program", "main.go", cwd=self.scratch, env={
            "PKG_CONFIG_PATH": libdir / "pkgconfig", "GOCACHE": self.scratch / "cache",
            "PKG_CONFIG_SYSROOT_DIR": self.scratch / "root", "CGO_ENABLED": 1})
        done = run(self.scratch / "program", env={"LD_LIBRARY_PATH": libdir})
        self.assertEqual(done.stdout, "true\n")


if __name__ == "__main__":
    unittest.main()
