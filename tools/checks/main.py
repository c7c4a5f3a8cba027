"""The stages of each mode of tools/test, which has checked the argument."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import aarch64
import distros
import layers
import line_coverage
import lint
import musl
from builds import CLANG, Build
from report import BUILDS, ROOT, Report, run

# docs/testing.md says what each suite holds. These don't depend on how the build was made, or
# take too long to repeat.
ONCE = ["heavy", "install", "fuzz", "model"]
NO_BENCHMARKS = "-Dbenchmarks=disabled"
WERROR = "-Dwerror=true"
# Enough for a report to name its lines, and much quicker to compile than full debug information.
LINES_ONLY = "-Dc_args=-g1"

RELEASE = Build("release", [WERROR, "-Dbenchmarks=enabled"], without_suites=["fuzz", "slow"])
SLOW = replace(RELEASE, without_suites=["fuzz"])
# A newer compiler's new warning should not keep a newcomer from the tests.
QUICK_RELEASE = Build("release-quick", [NO_BENCHMARKS], without_suites=["heavy", "fuzz"])
TSAN = Build("tsan", ["-Db_sanitize=thread", "-Dbuildtype=debugoptimized", LINES_ONLY],
             without_suites=[*ONCE, "unthreaded"])
DEBUG = Build("debug", [WERROR, NO_BENCHMARKS, "-Ddebug=true", "-Doptimization=g"],
              without_suites=[*ONCE, "unthreaded"])
ASAN = Build("asan", [WERROR, "-Db_sanitize=address,undefined", "-Ddebug=true", "-Doptimization=g",
                      LINES_ONLY], without_suites=ONCE)
CLANG_RELEASE = Build("clang", [WERROR, "-Dbenchmarks=enabled"], CLANG,
                      without_suites=["install", "programs", "model"], heavy_unless_in=RELEASE)
CLANG_TSAN = replace(TSAN, name="clang-tsan", compilers=CLANG)

Stage = tuple[str, Callable[[Report], None]]


def tested(*builds: Build) -> list[Stage]:
    return [(build.name, build.compile_and_test) for build in builds]


def compare(report: Report) -> None:
    report.check("tools/compare --smoke", run([ROOT / "tools" / "compare", "--smoke",
                                               "--build-dir", RELEASE.folder]))


def programs(report: Report) -> None:
    launcher = ROOT / "tools" / "run"
    if report.require("tools/run", run([launcher, "true"])):
        report.check("real programs", run([ROOT / "tools" / "compare", "--check", launcher,
                                           "--build-dir", BUILDS]))


def packages(report: Report) -> None:
    for name in ("packages", "recipes"):
        report.check(name, run([sys.executable, "-B", ROOT / f"tests/install/test_{name}.py"]))


def linted(analyser_steps: int) -> list[Stage]:
    return [("style", lint.check_style),
            ("clang-tidy", partial(lint.check_tidiness, CLANG_RELEASE, analyser_steps))]


MODES: dict[str, list[Stage]] = {
    "quick": tested(QUICK_RELEASE, TSAN),
    "all": [*linted(lint.BRIEF),
            *tested(RELEASE, TSAN, DEBUG, ASAN, CLANG_RELEASE, CLANG_TSAN),
            ("layers", partial(layers.check, DEBUG)),
            ("compare", compare)],
    "slow": tested(SLOW),
    "lint": linted(lint.THOROUGH),
    "aarch64": [("aarch64", aarch64.check)],
    "musl": [("musl", musl.check)],
    "distros": [(release.name, release.check) for release in distros.RELEASES],
    "packages": [("packages", packages)],
    "programs": [("programs", programs)],
    "coverage": [("coverage", line_coverage.check)],
}


def main(mode: str) -> int:
    report = Report()
    try:
        for name, work in MODES[mode]:
            report.stage(name, work)
    except KeyboardInterrupt:
        report.failed.append("interrupted")
    return report.finish()


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
