"""The quick tests, built and run with the toolchains and libraries of other Debian releases."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from archive import Archive, configured_mirror
from builds import Build
from report import BUILDS, ROOT, Outcome, Report, run

PACKAGES = [
    "base-files", "bash", "coreutils", "dash", "diffutils", "findutils", "grep", "gzip", "libc-bin",
    "mawk", "mount", "sed", "tar", "util-linux",
    "g++", "gcc", "libc6-dev", "liburcu-dev", "ninja-build", "pkgconf", "libdw-dev", "zlib1g-dev",
    "libiberty-dev", "libjansson-dev", "libprotobuf-c-dev", "protobuf-c-compiler",
    "cmake", "git", "libcmocka-dev", "libgoogle-perftools-dev", "libjemalloc-dev",
    "libmicrohttpd-dev", "man-db", "php-cli", "php-mbstring", "php-xml", "python3", "redis-server",
    "redis-tools", "sqlite3", "strace", "stress-ng"]

ALTERNATIVES = {"awk": "mawk", "cc": "gcc", "c++": "g++", "php": "php.default"}

OLDEST_GLIBC = (2, 28)


@dataclass(frozen=True)
class Release:
    name: str
    suite: str
    more_packages: Sequence[str]
    # Whether the libraries that it builds must run on OLDEST_GLIBC.
    portable: bool = False

    @property
    def archive(self) -> Archive:
        home = BUILDS / f"{self.name}-packages"
        return Archive(home, [f"-oDir::Etc::SourceList={home}/sources.list",
                              "-oDir::Etc::SourceParts=-", "-oDir::Etc::PreferencesParts=-"])

    def launcher(self) -> list[str]:
        """Runs a command in the release's root, with the project and its builds in their places."""
        words = ["bwrap", "--die-with-parent", "--bind", str(self.archive.root), "/",
                 "--dev-bind", "/dev", "/dev", "--tmpfs", "/tmp", "--chmod", "1777", "/tmp"]
        for path in ("/proc", "/sys", ROOT, BUILDS):
            words += ["--bind", str(path), str(path)]
        borrowed = ["/etc/passwd", "/etc/group", "/etc/hosts"]
        if "meson" not in self.more_packages:
            borrowed += ["/usr/bin/meson", "/usr/lib/python3/dist-packages/mesonbuild"]
        for path in borrowed:
            words += ["--ro-bind", path, path]
        return [*words, "--setenv", "PATH", "/usr/bin:/usr/sbin", "--setenv", "LC_ALL", "C.UTF-8",
                "--unsetenv", "TMPDIR"]

    def unpack(self, report: Report) -> bool:
        mirror = configured_mirror()
        if not report.require(f"{self.name}: apt sources", Outcome(
                mirror is not None, "apt knows no Debian mirror; run apt-get update\n")):
            return False
        self.archive.home.mkdir(parents=True, exist_ok=True)
        (self.archive.home / "sources.list").write_text(f"deb {mirror} {self.suite} main\n")
        if not self.archive.unpack(report, ["install", "--download-only", "--no-install-recommends",
                                            *PACKAGES, *self.more_packages]):
            return False
        set_up(self.archive.root)
        return report.require(f"{self.name}: ldconfig", run([*self.launcher(), "ldconfig"]))

    def check(self, report: Report) -> None:
        if not self.unpack(report):
            return
        build = Build(self.name, ["-Dbenchmarks=disabled", "--libdir=lib"],
                      without_suites=["heavy", "fuzz", "model"], launcher=self.launcher())
        if build.compile(report):
            if self.portable:
                report.check(f"{self.name}: glibc's symbols", needs_no_newer_glibc(build.folder))
            build.run_tests(report)


def set_up(root: Path) -> None:
    """No maintainer script runs. This does the part of their work that the tests need."""
    for name, target in ALTERNATIVES.items():
        link = root / "usr" / "bin" / name
        if not link.is_symlink():
            link.symlink_to(target)
    for php in root.glob("etc/php/*/cli/conf.d"):
        for extension in root.glob("usr/share/php*-*/*/*.ini"):
            text = extension.read_text()
            priority = re.search(r"priority=(\d+)", text)
            (php / f"{priority[1] if priority else 20}-{extension.name}").write_text(text)


def needs_no_newer_glibc(build: Path) -> Outcome:
    listing = run(["objdump", "--dynamic-syms", build / "lib" / "libebbmalloc.so",
                   build / "lib" / "zone" / "libebbzone.so", build / "commands/ebb-run/ebb-run"])
    needs = re.findall(r"GLIBC_(\d+)\.(\d+)\S*\s+(\S+)", listing.output)
    if not (listing.ok and needs):
        return Outcome(False, listing.output)
    newer = [f"{name} needs glibc {major}.{minor}\n" for major, minor, name in needs
             if (int(major), int(minor)) > OLDEST_GLIBC]
    return Outcome(not newer, "".join(newer))


RELEASES = [
    # Its own meson is too old, so it borrows this machine's, which is Python alone.
    Release("debian11", "bullseye", ["python3-distutils", "python3-pkg-resources"], portable=True),
    Release("debian13", "trixie", ["meson", "libmimalloc3"]),
]
