"""A build for musl as it is installed: preloaded, linked, and linked into a static program."""

import gzip
import os
import shlex
import unittest
from pathlib import Path

from support import HERE, SOURCE, Case, install, needed_libraries, run

COMPILER = shlex.split(os.environ["EBB_TEST_CC"])
SILENT = HERE / "consumer" / "silent.c"


class Installed(Case):
    folders: dict[str, Path]

    @classmethod
    def setUpClass(cls) -> None:
        super().setUpClass()
        cls.folders = install(cls.scratch / "root")

    def compile(self, source: Path, *flags: object) -> Path:
        program = self.scratch / self.id()
        run(*COMPILER, source, "-o", program, *flags)
        return program

    def libraries(self, *options: str) -> list[str]:
        return run("pkg-config", f"--define-variable=prefix={self.folders['prefix']}", "--libs",
                   *options, self.folders["libdir"] / "pkgconfig" / "ebbmalloc.pc").stdout.split()

    def test_ebb_run_preloads_it(self) -> None:
        self.assert_on_ebbmalloc(self.folders["bindir"] / "ebb-run", self.compile(SILENT))

    def test_ebb_run_leaves_a_program_for_glibc_alone(self) -> None:
        if "libc.so.6" not in needed_libraries(Path("/bin/sh")):
            self.skipTest("the system's programs use musl")
        done = run(self.folders["bindir"] / "ebb-run", "/bin/sh", "-c", "echo ran")
        self.assertEqual(done.stdout, "ran\n")
        self.assertIn("uses glibc, and no build for that is installed", done.stderr)

    def test_a_program_links_it(self) -> None:
        self.assert_on_ebbmalloc(
            self.compile(SILENT, *self.libraries(), f"-Wl,-rpath,{self.folders['libdir']}"))

    def test_a_static_program_links_it(self) -> None:
        program = self.compile(SILENT, "-static", *self.libraries("--static"))
        self.assertEqual(needed_libraries(program), [])
        self.assert_on_ebbmalloc(program)

    def test_the_profile_of_a_static_program_has_whole_stacks(self) -> None:
        program = self.compile(SOURCE / "tests" / "report" / "leaky.c", "-static",
                               "-Wl,--eh-frame-hdr", *self.libraries("--static"))
        profile = self.scratch / "heap.pb.gz"
        run(program, env={"EBB_OPTIONS": f"profile={profile}"})
        self.assertIn(b"\x32\x05serve", gzip.decompress(profile.read_bytes()))


if __name__ == "__main__":
    unittest.main()
