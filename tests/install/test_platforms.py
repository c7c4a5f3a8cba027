"""Configuring for a platform that can't work stops with one line that says why."""

import unittest

from support import SOURCE, Case, run

CROSS_FILE = """
[binaries]
c = {compiler}
pkgconfig = 'pkg-config'

[properties]
needs_exe_wrapper = true
pkg_config_libdir = '{folder}'

[host_machine]
system = 'linux'
cpu_family = 'x86'
cpu = 'i686'
endian = 'little'
"""


class Refusals(Case):
    def assert_refused(self, reason: str, *options: str, **env: object) -> None:
        done = run("meson", "setup", self.scratch / self.id(), SOURCE, *options, env=env, status=1)
        errors = [line for line in done.stdout.splitlines() if "ERROR" in line]
        self.assertEqual(len(errors), 1, done.stdout)
        self.assertIn(reason, errors[0])

    def test_musl_in_the_folder_of_glibcs_libraries(self) -> None:
        self.assert_refused("--libdir=lib/x86_64-linux-musl", "--libdir=lib/x86_64-linux-gnu",
                            CC="musl-gcc")

    def test_32_bits(self) -> None:
        """As a cross build, which needs no 32-bit libraries to get this far."""
        if run("cc", "-m32", "-E", "-", status=None).returncode != 0:
            self.skipTest("the compiler has no 32-bit mode")
        cross_file = self.scratch / "cross.ini"
        cross_file.write_text(CROSS_FILE.format(compiler=["cc", "-m32"], folder=self.scratch))
        self.assert_refused("needs a 64-bit target", f"--cross-file={cross_file}")

    def test_old_liburcu(self) -> None:
        (self.scratch / "liburcu.pc").write_text("Name: urcu\nDescription: old\nVersion: 0.11.1\n")
        self.assert_refused("needs liburcu 0.12", PKG_CONFIG_PATH=self.scratch)


if __name__ == "__main__":
    unittest.main()
