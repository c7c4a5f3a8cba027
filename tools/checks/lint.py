"""Formatting and static checks of every source file."""

import json
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from builds import Build
from report import BUILDS, ROOT, Command, Outcome, Report, run

# The steps that the static analyser may take in one function. clang's default is the thorough
# one, and takes minutes on this tree.
THOROUGH = 225000
BRIEF = 12000


def project_files(folder: Path = ROOT) -> Iterator[Path]:
    """Walks the tree rather than asking git, since a release archive has no repository."""
    for path in sorted(folder.iterdir()):
        if path.is_file():
            yield path
        elif not (path.is_symlink() or path == BUILDS or (path / "meson-private").exists()
                  or path.name in (".git", ".mypy_cache", "__pycache__", "build", "subprojects",
                                   "target")):
            yield from project_files(path)


def files_of(suffixes: tuple[str, ...], interpreters: tuple[bytes, ...] = ()) -> list[Path]:
    def is_script(path: Path) -> bool:
        with path.open("rb") as file:
            line = file.readline(200).rstrip()
        return line.startswith(b"#!") and line.endswith(interpreters)

    return [path.relative_to(ROOT) for path in project_files()
            if path.suffix in suffixes or (not path.suffix and is_script(path))]


def check_style(report: Report) -> None:
    python = files_of((".py",), (b"python3",))
    report.check("clang-format", run(
        ["clang-format", "--dry-run", "--Werror", *files_of((".c", ".h", ".cc", ".cpp", ".hpp"))]))
    report.check("shellcheck", run(["shellcheck", "-x", *files_of((".sh",), (b"sh",))]))
    report.check("flake8", run(["flake8", *python]))
    # A run for each folder, because modules in different ones may share a name.
    typed = [path for path in python
             if path.parent != Path("tests/control") or not path.name.startswith("test_")]
    for folder in sorted({path.parent for path in typed}):
        report.check(f"mypy {folder}", run(
            ["mypy", "--strict", "--scripts-are-modules", "--cache-dir", BUILDS / "mypy",
             *(path for path in typed if path.parent == folder)],
            {"MYPYPATH": "tests/report:tests/install"} if folder.parts[:1] == ("tests",) else {}))
    check_rust(report)


def check_rust(report: Report) -> None:
    """clippy runs the build script but links nothing, so `true` can stand in for its tools."""
    crate = ROOT / "bindings" / "rust"
    report.check("rustfmt", run(["cargo", "fmt", "--check"], cwd=crate))
    report.check("clippy", run(
        ["cargo", "clippy", "--offline", "--all-targets", "--", "--deny=warnings"],
        {"CARGO_TARGET_DIR": str(BUILDS / "cargo"), "CC": "true", "AR": "true"}, cwd=crate))


def tidy_commands(build: Build, steps: int) -> Iterator[Command]:
    """One command a file: with several, clang-tidy 14 reports va_list faults that aren't there."""
    # A file that goes into several targets is checked once, as the first one compiles it.
    entries = json.loads((build.folder / "compile_commands.json").read_text())
    first = {Path(entry["directory"], entry["file"]).resolve(): entry for entry in entries[::-1]}
    database = build.folder / "tidy"
    database.mkdir(exist_ok=True)
    (database / "compile_commands.json").write_text(json.dumps(list(first.values())))

    tidy = ["clang-tidy", "--quiet", *(f"--extra-arg={word}" for word in (
        "-Xclang", "-analyzer-config", "-Xclang", f"max-nodes={steps}"))]
    # C++ takes longest, so it starts first.
    for path in files_of((".cc", ".cpp")) + files_of((".c",)):
        if ROOT / path in first:
            yield [*tidy, "-p", database, path]
        else:
            # The examples and the consumers in tests/install are projects of their own, and
            # the programs for musl are no part of this build.
            language = ["-std=c11"] if path.suffix == ".c" else [
                "-std=c++17", "-fsized-deallocation"]
            yield [*tidy, path, "--", "-D_GNU_SOURCE", f"-I{ROOT}/include", f"-I{ROOT}/lib",
                   f"-I{ROOT}/benchmarks", f"-I{ROOT}/tests/faults/harness", *language]


def check_tidiness(build: Build, steps: int, report: Report) -> None:
    if not build.configure(report) or not report.require("generated headers", run(
            ["ninja", "-C", build.folder, "packaging/release.h",
             "commands/ebb-ctl/profile.pb-c.h"])):
        return
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        findings = [outcome.output for outcome in pool.map(run, tidy_commands(build, steps))
                    if not outcome.ok]
    report.check("clang-tidy", Outcome(not findings, "".join(findings)))
