"""Builds the benchmarks and the library with meson."""

import json
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from .processes import Failure

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = "meson ninja-build pkg-config g++ liburcu-dev libbenchmark-dev libjansson-dev"


def tool(name: str, *arguments: str) -> str:
    try:
        done = subprocess.run([name, *arguments], text=True, stdout=subprocess.PIPE,
                              stderr=subprocess.STDOUT, check=False)
    except FileNotFoundError as error:
        raise Failure(f"{name} is not installed; the build needs: {PACKAGES}") from error
    if done.returncode != 0:
        raise Failure(f"{done.stdout}\n{name} failed; the build needs: {PACKAGES}")
    return done.stdout


def build(directory: Path, targets: Sequence[str]) -> None:
    print(f"building in {directory}", file=sys.stderr)
    if not (directory / "build.ninja").exists():
        tool("meson", "setup", str(directory), str(ROOT), "--buildtype=release",
             "--wrap-mode=nodownload", "-Dtests=disabled", "-Dbenchmarks=enabled")
    else:
        # meson looks targets up before it notices that a build file has changed.
        tool("ninja", "-C", str(directory), "build.ninja")
    tool("meson", "compile", "-C", str(directory), *targets)


def project_version(directory: Path) -> str:
    """The release and, in a git work tree, the last commit that changed the library."""
    project = json.loads(tool("meson", "introspect", "--projectinfo", str(directory)))
    version = str(project["version"])
    try:
        commit, changes = (subprocess.run(
            ["git", "-C", str(ROOT), *words, "--", "lib", "include"], text=True,
            capture_output=True, check=True).stdout.strip()
            for words in (["log", "-1", "--format=%h"], ["status", "--porcelain"]))
    except (OSError, subprocess.CalledProcessError):
        return version
    return f"{version} ({commit}{'-dirty' if changes else ''})"
