"""The archive from `meson dist` builds, installs and runs a program."""

import shlex
import shutil
import unittest
from pathlib import Path

from support import (HERE, VERSION, Case, copy_source, defined_symbols, listed_symbols,
                     make_repository, meson_build, run)

LIBRARIES_ONLY = ("-Dtests=disabled", "-Dbenchmarks=disabled")


class Dist(Case):
    unpacked: Path
    build: Path

    @classmethod
    def setUpClass(cls) -> None:
        super().setUpClass()
        repository = make_repository(cls.scratch / "repository")
        run("meson", "setup", cls.scratch / "packer", repository, *LIBRARIES_ONLY)
        run("meson", "dist", "-C", cls.scratch / "packer", "--no-tests")
        shutil.unpack_archive(cls.scratch / "packer/meson-dist" / f"ebbmalloc-{VERSION}.tar.xz",
                              cls.scratch)
        shutil.rmtree(repository)
        cls.unpacked = cls.scratch / f"ebbmalloc-{VERSION}"
        # Unoptimised, it compiles far sooner. The README's commands install an optimised build.
        cls.build = meson_build(cls.unpacked, "--libdir=lib", "-Doptimization=0", *LIBRARIES_ONLY)

    def install(self, name: str, *options: str) -> Path:
        prefix = self.scratch / name
        run("meson", "configure", self.build, f"--prefix={prefix}", "--libdir=lib", *options)
        run("meson", "install", "-C", self.build)
        return prefix

    def test_installed_launcher_runs_a_program(self) -> None:
        prefix = self.install("replacing", "-Doverride=true")
        run("cc", HERE / "consumer" / "silent.c", "-o", self.scratch / "silent")
        self.assert_on_ebbmalloc(prefix / "bin" / "ebb-run", self.scratch / "silent")

    def test_a_checkout_names_its_commit_and_a_copy_inside_it_none(self) -> None:
        checkout = make_repository(self.scratch / "checkout")
        commit = run("git", "-C", checkout, "rev-parse", "--short=10", "HEAD").stdout.strip()
        script = Path("packaging", "version.sh")
        self.assertRegex(run(checkout / script, "package").stdout,
                         rf"^{VERSION}\+git\d{{14}}\.{commit}\n$")
        (checkout / "README.md").write_text("changed")
        self.assertEqual(run(checkout / script, "commit").stdout, f"{commit}.dirty\n")
        self.assertEqual(run(copy_source(checkout / "copy") / script, "package").stdout,
                         f"{VERSION}\n")
        self.assertEqual(run(self.build / "commands/ebb-run/ebb-run", "--version").stdout,
                         f"ebb-run (ebbmalloc) {VERSION}\n")

    def test_without_override_libc_keeps_its_malloc(self) -> None:
        prefix = self.install("beside", "-Doverride=false")
        self.assertEqual(defined_symbols(prefix / "lib" / "libebbmalloc.so"),
                         listed_symbols("ebbmalloc.txt", "stand_ins.txt"))
        self.assertFalse((prefix / "bin" / "ebb-run").exists())
        env = {"PKG_CONFIG_PATH": prefix / "lib" / "pkgconfig", "LD_LIBRARY_PATH": prefix / "lib"}
        flags = run("pkg-config", "--cflags", "--libs", "--static", "ebbmalloc", env=env).stdout
        for static in (list[str](), ["-static"]):
            run("cc", HERE / "consumer" / "owns.c", "-o", self.scratch / "owns", *static,
                *shlex.split(flags))
            self.assertEqual(run(self.scratch / "owns", env=env).stdout, "libc's\n")


if __name__ == "__main__":
    unittest.main()
