"""The tests, built with musl-gcc. Debian has liburcu and cmocka for glibc only, so they are built
from its source packages."""

import shutil
import sys
from pathlib import Path

from archive import Archive, configured_mirror
from builds import Build
from report import BUILDS, ROOT, Command, Outcome, Report, run

HOME = BUILDS / "musl-packages"
ARCHIVE = Archive(HOME, [f"-oDir::Etc::SourceList={HOME}/sources.list",
                         "-oDir::Etc::SourceParts=-", "-oDir::Etc::PreferencesParts=-"])
# The release whose liburcu is the very archive that subprojects/liburcu.wrap names.
SUITE = "bookworm"
NATIVE_FILE = HOME / "musl.ini"
CMOCKA_SETTINGS = ["-D_GNU_SOURCE", "-DHAVE_GCC_THREAD_LOCAL_STORAGE", "-DHAVE_INTTYPES_H",
                   "-DHAVE_SIGLONGJMP", "-DHAVE_SIGNAL_H", "-DHAVE_STRINGS_H", "-DHAVE_STRSIGNAL"]

BUILD = Build("musl", [f"--native-file={NATIVE_FILE}", "--libdir=lib", "-Dwerror=true",
                       "-Dbenchmarks=disabled"], compilers={}, without_suites=["model"])


def source_archive(package: str) -> Path | None:
    return next((path for path in ARCHIVE.downloads.glob(f"{package}_*.orig.tar.*")
                 if path.suffix != ".asc"), None)


def download(report: Report) -> bool:
    if source_archive("liburcu") and source_archive("cmocka"):
        return True
    mirror = configured_mirror()
    if not report.require("musl: apt sources", Outcome(
            mirror is not None, "apt knows no Debian mirror; run apt-get update\n")):
        return False
    for folder in (HOME / "lists", ARCHIVE.downloads):
        (folder / "partial").mkdir(parents=True, exist_ok=True)
    (HOME / "sources.list").write_text(f"deb-src {mirror} {SUITE} main\n")
    return all(report.require(f"musl: apt-get {words[0]}", ARCHIVE.apt(*words))
               for words in (["update"], ["source", "--download-only", "liburcu", "cmocka"]))


def offer_liburcu() -> None:
    """meson takes a wrap's archive from this folder, if it has the right hash."""
    cache = ROOT / "subprojects" / "packagecache"
    cache.mkdir(exist_ok=True)
    archive = Path(str(source_archive("liburcu")))
    shutil.copy(archive, cache / archive.name.replace("liburcu_", "userspace-rcu-")
                .replace(".orig", ""))


def build_cmocka(report: Report) -> bool:
    folder = HOME / "cmocka"
    if (HOME / "cmocka.pc").exists():
        return True
    folder.mkdir(exist_ok=True)
    steps: list[Command] = [
        ["tar", "-xf", str(source_archive("cmocka")), "--strip-components=1", "--no-same-owner"],
        ["musl-gcc", "-O1", "-fPIC", "-Iinclude", *CMOCKA_SETTINGS, "-c", "src/cmocka.c"],
        ["ar", "rcs", "libcmocka.a", "cmocka.o"]]
    if not all(report.require("musl: cmocka", run(step, cwd=folder)) for step in steps):
        return False
    (HOME / "cmocka.pc").write_text(
        "Name: cmocka\nDescription: cmocka for musl\nVersion: 1.1\n"
        "Cflags: -I${pcfiledir}/cmocka/include\nLibs: -L${pcfiledir}/cmocka -lcmocka\n")
    return True


def prepare(report: Report) -> bool:
    if not (download(report) and build_cmocka(report)):
        return False
    offer_liburcu()
    # Debian has no C++ library for musl.
    NATIVE_FILE.write_text(f"""\
[binaries]
c = 'musl-gcc'
cpp = 'false'

[properties]
pkg_config_libdir = '{HOME}'
""")
    return True


def check(report: Report) -> None:
    if prepare(report):
        BUILD.compile_and_test(report)


def build_library(report: Report) -> bool:
    return prepare(report) and BUILD.configure(report) and report.require(
        "musl: compile", run(["meson", "compile", "-C", BUILD.folder, "ebbmalloc:shared_library"]))


if __name__ == "__main__":
    sys.exit(not build_library(Report()))
