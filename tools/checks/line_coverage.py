"""The line coverage of lib/."""

from builds import Build
from report import ROOT, Report, run

LEAST_PERCENT = 90

# At -O1 gcov still tells lines apart, and the stress tests end in reasonable time.
BUILD = Build("coverage", ["-Db_coverage=true", "-Doptimization=1", "-Dbenchmarks=disabled"],
              without_suites=["heavy", "install", "model"], timeout_multiplier=5)


def check(report: Report) -> None:
    if not BUILD.compile(report):
        return
    for counts in BUILD.folder.rglob("*.gcda"):
        counts.unlink()
    BUILD.run_tests(report)
    pages = BUILD.folder / "html"
    pages.mkdir(exist_ok=True)
    outcome = run(["gcovr", "--root", ROOT, "--filter", "lib/", "--txt", "-", "--print-summary",
                   "--html-details", pages / "index.html",
                   f"--fail-under-line={LEAST_PERCENT}", BUILD.folder])
    if outcome.ok:
        print(outcome.output)
    print(f"Line by line: {pages}/index.html")
    report.check(f"{LEAST_PERCENT}% of the lines of lib/", outcome)
