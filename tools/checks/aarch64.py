"""The tests, cross-compiled for aarch64 and run under qemu-user."""

from archive import Archive
from builds import Build
from report import BUILDS, Report

TRIPLET = "aarch64-linux-gnu"
PACKAGES = ["libcmocka0", "libcmocka-dev", "liburcu8", "liburcu-dev"]
HOME = BUILDS / "aarch64-packages"
# Installing the packages would add an architecture to the system and could upgrade its libc.
ARCHIVE = Archive(HOME, ["-oAPT::Architecture=arm64", "-oAPT::Architectures=arm64"])
SYSROOT = ARCHIVE.root
LIBRARIES = SYSROOT / "usr" / "lib" / TRIPLET
LIBC = f"/usr/{TRIPLET}/lib"
CROSS_FILE = HOME / "cross.ini"


def write_cross_file() -> None:
    compile_args = [f"-isystem{SYSROOT}/usr/include", f"-isystem{SYSROOT}/usr/include/{TRIPLET}"]
    # Not qemu's -L, which would also give a program that opens "/" another folder.
    link_args = [f"-L{LIBRARIES}", f"-Wl,--disable-new-dtags,-rpath,{LIBRARIES},-rpath,{LIBC}",
                 f"-Wl,--dynamic-linker={LIBC}/ld-linux-aarch64.so.1"]
    CROSS_FILE.write_text(f"""\
[binaries]
c = '{TRIPLET}-gcc'
cpp = '{TRIPLET}-g++'
ar = '{TRIPLET}-ar'
nm = '{TRIPLET}-nm'
strip = '{TRIPLET}-strip'
pkgconfig = 'pkg-config'
exe_wrapper = 'qemu-aarch64'

[properties]
sys_root = '{SYSROOT}'
pkg_config_libdir = '{LIBRARIES}/pkgconfig'

[built-in options]
c_args = {compile_args}
cpp_args = {compile_args}
c_link_args = {link_args}
cpp_link_args = {link_args}

[host_machine]
system = 'linux'
cpu_family = 'aarch64'
cpu = 'aarch64'
endian = 'little'
""")


def check(report: Report) -> None:
    if ARCHIVE.unpack(report, ["download", *PACKAGES]):
        write_cross_file()
        Build("aarch64", [f"--cross-file={CROSS_FILE}", "-Dbenchmarks=disabled"],
              compilers={}, without_suites=["heavy", "native"],
              timeout_multiplier=5).compile_and_test(report)
