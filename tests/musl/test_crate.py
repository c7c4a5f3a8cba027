"""The crate for Rust's musl target, with the source of liburcu that meson has unpacked."""

import json
import os
import platform
import shutil
import unittest
from pathlib import Path

from support import HERE, SOURCE, Case, Done, Variables, extract, needed_libraries, run

CRATE = SOURCE / "bindings" / "rust"
TARGET = f"{platform.machine()}-unknown-linux-musl"
URCU = SOURCE / "subprojects" / extract(
    r"\ndirectory = (.*)", (SOURCE / "subprojects" / "liburcu.wrap").read_text())

PROGRAM = """
#[global_allocator]
static HEAP: ebbmalloc::Ebbmalloc = ebbmalloc::Ebbmalloc;

fn main() {
    std::thread::spawn(|| vec![1u8; 3 << 20].leak().len()).join().unwrap();
}
"""


@unittest.skipUnless(shutil.which("rustc") and URCU.exists(), "needs Rust and liburcu's source")
class Crate(Case):
    def build_script(self, env: Variables, status: int = 0) -> Done:
        """Runs it as cargo does, which needs no standard library for the target."""
        run("rustc", "--edition=2021", CRATE / "build.rs", "-o", self.scratch / "script")
        return run(self.scratch / "script", cwd=CRATE, status=status, env={
            "TARGET": TARGET, "HOST": TARGET.replace("musl", "gnu"), "OUT_DIR": self.scratch,
            "CARGO_CFG_TARGET_OS": "linux", "CARGO_CFG_TARGET_ENV": "musl", "NUM_JOBS": 2,
            "CARGO_CFG_TARGET_ARCH": platform.machine(), "CARGO_CFG_TARGET_POINTER_WIDTH": 64,
            "CARGO_FEATURE_OVERRIDE": 1, **env})

    def test_it_asks_for_the_source_and_not_for_a_package(self) -> None:
        message = self.build_script({}, status=1).stderr
        self.assertRegex(message, f"{URCU.name}.*EBB_URCU_SOURCE")
        self.assertNotIn("liburcu-dev", message)

    def test_its_archive_is_all_that_a_static_program_needs(self) -> None:
        name = extract(r"rustc-link-lib=static=(.*)",
                       self.build_script({"EBB_URCU_SOURCE": URCU}).stdout)
        run(*os.environ["EBB_TEST_CC"].split(), "-static", HERE / "consumer" / "silent.c",
            "-Wl,-u,ebb_malloc", self.scratch / f"lib{name}.a", "-o", self.scratch / "silent")
        self.assert_on_ebbmalloc(self.scratch / "silent")

    def test_a_program_in_rust(self) -> None:
        folder = run("rustc", "--print=target-libdir", "--target", TARGET).stdout.strip()
        if not Path(folder).exists():
            self.skipTest(f"Rust's target {TARGET} is not installed")
        project = self.scratch / "server"
        run("cargo", "new", "--vcs=none", "--edition=2021", project)
        (project / "src" / "main.rs").write_text(PROGRAM)
        with (project / "Cargo.toml").open("a") as manifest:
            manifest.write(f'ebbmalloc = {{ path = "{CRATE}" }}\n')
        run("cargo", "build", "--offline", "--target", TARGET, "--target-dir=target", cwd=project,
            env={"EBB_URCU_SOURCE": URCU})
        program = project / "target" / TARGET / "debug" / "server"
        self.assertEqual(needed_libraries(program), [])
        report = json.loads(run(program, env={"EBB_OPTIONS": "stats=json"}).stderr)
        self.assertEqual((report["replaces_malloc"], report["live_bytes"] >> 20), (1, 3))


if __name__ == "__main__":
    unittest.main()
