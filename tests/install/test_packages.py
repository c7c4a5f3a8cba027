"""What tools/package makes works where neither the checkout nor the build is."""

import json
import re
import shlex
import shutil
import unittest
from pathlib import Path

from support import HERE, SOURCE, Case, run

SQL = """
WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 20000)
SELECT length(group_concat(i)) FROM n;
"""

# lintian's complaints about a package whose owner has chosen no licence.
LICENCE_TAGS = {"copyright-without-copyright-notice"}


def commands() -> list[str]:
    return sorted(folder.name for folder in (SOURCE / "commands").glob("ebb-*")
                  if (folder / "main.c").exists())


class Packaged(Case):
    @classmethod
    def package(cls, kind: str) -> list[Path]:
        done = run(SOURCE / "tools" / "package", kind, env={
            "EBB_BUILD_DIR": cls.scratch / "build", "EBB_NO_INSTALL": 1,
            "DEBFULLNAME": "Package Test", "DEBEMAIL": "test@ebbmalloc.test"})
        return [Path(line) for line in done.stdout.splitlines()]

    def assert_runs_sqlite(self, *launcher: Path) -> None:
        done = run(*launcher, "--stats=json", "sqlite3", ":memory:", input=SQL)
        self.assertEqual(done.stdout, "108893\n")
        self.assertGreater(json.loads(done.stderr)["refills"], 0)


class Debian(Packaged):
    packages: list[Path]
    root: Path

    @classmethod
    def setUpClass(cls) -> None:
        super().setUpClass()
        cls.packages = cls.package("deb")
        cls.root = cls.scratch / "root"
        # The scratch root is told of the system's packages, so that dependencies are checked.
        database = cls.root / "var" / "lib" / "dpkg"
        database.mkdir(parents=True)
        shutil.copy("/var/lib/dpkg/status", database)
        run("dpkg", f"--root={cls.root}", f"--log={cls.scratch}/log", "--force-not-root",
            "--force-bad-path", "--no-triggers", "--install", *cls.packages)

    def test_lintian_objects_to_the_licence_alone(self) -> None:
        done = run("lintian", "--allow-root", "--fail-on=none", *self.packages)
        tags = set(re.findall(r"^[EW]: [^:]+: (\S+)", done.stdout, re.MULTILINE))
        self.assertEqual(tags, LICENCE_TAGS, done.stdout)

    def test_a_real_program_runs_on_the_heap(self) -> None:
        self.assert_runs_sqlite(self.root / "usr" / "bin" / "ebb-run")

    def test_every_command_is_there_with_its_manual(self) -> None:
        for name in commands():
            self.assertIn(name, run(self.root / "usr" / "bin" / name, "--version").stdout)
            self.assertIn(f"man1/{name}.1.gz", run(
                "dpkg-query", f"--root={self.root}", "--listfiles", "ebbmalloc").stdout)

    def test_the_packages_and_the_commands_name_the_commit(self) -> None:
        script = SOURCE / "packaging" / "version.sh"
        for package in self.packages:
            self.assertEqual(run("dpkg-deb", "--field", package, "Version").stdout,
                             run(script, "package").stdout)
        for name in commands():
            self.assertIn(run(script, "commit").stdout.strip(),
                          run(self.root / "usr" / "bin" / name, "--version").stdout)

    def test_a_program_builds_with_the_development_package(self) -> None:
        build = self.scratch / "consumer"
        run("cmake", "-GNinja", "-S", HERE / "consumer", "-B", build,
            f"-DCMAKE_PREFIX_PATH={self.root}/usr")
        run("cmake", "--build", build)
        self.assert_consumers_work(build)
        # In a root that has only glibc and the compiler's unwinder.
        system = re.findall(r"/\S*/(?:ld-|libc\.|libgcc_s\.)\S+",
                            run("ldd", build / "zoned-static").stdout)
        binds = [word for path in system for word in ("--ro-bind", path, path)]
        alone = ["bwrap", *binds, "--ro-bind", build, "/programs"]
        self.assert_on_ebbmalloc(*alone, "/programs/silent-static")
        self.assertEqual(run(*alone, "/programs/zoned-static").stdout, "kept\n")


class Folder(Packaged):
    folder: Path

    @classmethod
    def setUpClass(cls) -> None:
        super().setUpClass()
        cls.folder = cls.package("folder")[0].rename(cls.scratch / "moved")
        shutil.rmtree(cls.scratch / "build")

    def test_a_real_program_runs_on_the_heap(self) -> None:
        self.assert_runs_sqlite(self.folder / "bin" / "ebb-run")
        self.assert_runs_sqlite(shutil.copytree(self.folder, self.scratch / "a copy")
                                / "bin" / "ebb-run")

    def test_it_takes_nothing_from_the_system_but_glibc(self) -> None:
        files = [*self.folder.glob("lib/lib*.so"), *self.folder.glob("lib/ebbmalloc/*"),
                 *(self.folder / "bin" / name for name in commands())]
        loaded = dict(re.findall(r"(\S+)\.so\S* => (\S+)", run("ldd", *files).stdout))
        self.assertIn("liburcu-bp", loaded)
        self.assertLessEqual(
            {name for name, path in loaded.items() if not path.startswith(str(self.folder))},
            {"libc", "libdl", "libm", "libpthread"})

    def test_it_carries_the_notice_of_liburcu(self) -> None:
        self.assertTrue(list(self.folder.glob("share/notices/liburcu*")))

    def test_a_program_builds_against_it(self) -> None:
        flags = run("pkg-config", "--cflags", "--libs", "ebbmalloc", "ebbzone",
                    env={"PKG_CONFIG_PATH": self.folder / "lib" / "pkgconfig"}).stdout
        run("cc", HERE / "consumer" / "zoned.c", "-o", self.scratch / "zoned", *shlex.split(flags),
            f"-Wl,-rpath,{self.folder}/lib")
        self.assertEqual(run(self.scratch / "zoned").stdout, "kept\n")


if __name__ == "__main__":
    unittest.main()
