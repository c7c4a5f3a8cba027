"""What the tests of this folder share. meson.build sets the environment variables."""

from __future__ import annotations

import json
import os
import re
import shutil
import subprocess
import tempfile
import unittest
from collections.abc import Mapping
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
SOURCE = HERE.parents[1]
BUILD = Path(os.environ.get("EBB_TEST_BUILD", SOURCE / "build" / "release-quick"))
VERSION = os.environ.get("EBB_TEST_VERSION", "")
EBB_RUN = BUILD / "commands" / "ebb-run" / "ebb-run"
TIMEOUT = 600

Done = subprocess.CompletedProcess[str]
Variables = Mapping[str, object]

# `meson test` sets some of these, and they would hide a library that can't be found.
ENVIRONMENT = {name: value for name, value in os.environ.items()
               if name not in ("LD_LIBRARY_PATH", "LD_PRELOAD", "EBB_OPTIONS", "EBB_BUILD_DIR",
                               "MALLOC_PERTURB_", "DESTDIR")}


def run(*command: object, env: Variables | None = None, status: int | None = 0, text: bool = True,
        **more: Any) -> Done:
    """Runs a command to its end. Fails unless it exits with `status`; None allows any."""
    if "input" not in more:
        more["stdin"] = subprocess.DEVNULL
    done = subprocess.run([str(word) for word in command], env=environment(env), text=text,
                          capture_output=True, timeout=TIMEOUT, **more)
    if status is not None and done.returncode != status:
        raise AssertionError(f"{done.args} exited with {done.returncode}, not {status}\n"
                             f"{done.stdout[-8000:]}\n{done.stderr[-8000:]}")
    return done


def environment(changes: Variables | None = None) -> dict[str, str]:
    return {**ENVIRONMENT, **{name: str(value) for name, value in (changes or {}).items()}}


def extract(pattern: str, text: str, flags: int = 0) -> str:
    """The first group of the first match, which there must be."""
    found = re.search(pattern, text, flags)
    if not found:
        raise AssertionError(f"nothing matches {pattern} in:\n{text[-8000:]}")
    return found[1]


def recipe(page: str, language: str, holding: str) -> str:
    blocks = re.findall(rf"^```{language}\n(.*?)^```", (SOURCE / "docs" / page).read_text(),
                        re.MULTILINE | re.DOTALL)
    [block] = [str(block) for block in blocks if holding in block]
    return block


def copy_source(to: Path) -> Path:
    """Copies the project as it is now, uncommitted changes included, without any build."""
    def unwanted(folder: str, names: list[str]) -> list[str]:
        return [name for name in names
                if name in (".git", "build", "target", "__pycache__", ".mypy_cache")
                or Path(folder, name, "meson-private").exists()
                or (Path(folder).name == "subprojects" and Path(folder, name).is_dir()
                    and name != "packagefiles")]

    return Path(shutil.copytree(SOURCE, to, symlinks=True, ignore=unwanted))


def make_repository(to: Path) -> Path:
    """A git repository whose one commit is the project as it is now."""
    copy_source(to)
    git = ["git", "-C", to, "-c", "user.name=Test", "-c", "user.email=test@example.invalid",
           "-c", "commit.gpgsign=false"]
    run(*git, "init", "--initial-branch=main")
    run(*git, "add", ".")
    run(*git, "commit", "--no-verify", "--message=Snapshot")
    return to


def with_subproject(project: Path, to: Path) -> Path:
    """Copies a meson project, and gives it ebbmalloc as a subproject."""
    shutil.copytree(project, to, ignore=shutil.ignore_patterns("build*", "subprojects"))
    copy_source(to / "subprojects" / "ebbmalloc")
    return to


def meson_build(project: Path, *options: str, env: Variables | None = None) -> Path:
    build = project / "build"
    run("meson", "setup", build, project, *options, env=env)
    run("ninja", "-C", build, env=env)
    return build


def install(to: Path) -> dict[str, Path]:
    """Installs the build under test below `to`. Returns the folder of each kind of file."""
    run("meson", "install", "-C", BUILD, "--no-rebuild", "--destdir", to)
    listing = (BUILD / "meson-info" / "intro-buildoptions.json").read_text()
    options = {option["name"]: option["value"] for option in json.loads(listing)}
    return {name: to / Path(options["prefix"], options[name]).relative_to("/")
            for name in ("prefix", "bindir", "includedir", "libdir", "mandir")}


def defined_symbols(library: Path) -> set[str]:
    table = "--extern-only" if library.suffix == ".a" else "--dynamic"
    listing = run("nm", table, "--defined-only", library).stdout
    return {words[2] for words in map(str.split, listing.splitlines()) if len(words) == 3}


def listed_symbols(*lists: str) -> set[str]:
    return {line for name in lists
            for line in (SOURCE / "packaging" / "symbols" / name).read_text().split()}


def needed_libraries(program: Path) -> list[str]:
    return [line.split("[")[1].rstrip("]")
            for line in run("readelf", "--dynamic", program).stdout.splitlines()
            if "(NEEDED)" in line]


class Case(unittest.TestCase):
    """The tests of a class share one scratch folder."""

    maxDiff = None
    scratch: Path

    @classmethod
    def setUpClass(cls) -> None:
        scratch = tempfile.TemporaryDirectory(prefix="ebb-")
        cls.addClassCleanup(scratch.cleanup)
        cls.scratch = Path(scratch.name).resolve()

    def assert_on_ebbmalloc(self, *command: object, env: Variables | None = None) -> None:
        """The command runs consumer/silent.c, whose one large string must be in our heap."""
        done = run(*command, env={"EBB_OPTIONS": "stats=json", **(env or {})})
        self.assertTrue(done.stderr, f"{command} printed no statistics")
        self.assertGreaterEqual(json.loads(done.stderr)["live_bytes"], 1 << 20)

    def assert_consumers_work(self, build: Path, env: Variables | None = None) -> None:
        """Runs the programs that consumer/ builds, with meson or with CMake."""
        for kind in ("shared", "static"):
            with self.subTest(kind=kind):
                self.assert_on_ebbmalloc(build / f"silent-{kind}", env=env)
                self.assertEqual(run(build / f"owns-{kind}", env=env).stdout, "ours\n")
                self.assertEqual(run(build / f"zoned-{kind}", env=env).stdout, "kept\n")
        self.assertIn("libebbmalloc.so.0", needed_libraries(build / "silent-shared"))
        for name in ("silent", "zoned"):
            self.assert_stands_alone(build / f"{name}-static")

    def assert_stands_alone(self, program: Path) -> None:
        self.assertEqual([name for name in needed_libraries(program)
                          if name.startswith(("libebb", "liburcu"))], [])
