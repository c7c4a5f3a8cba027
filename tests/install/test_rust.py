"""The crate in bindings/rust, in new projects that take it by a git URL."""

import json
import re
import unittest
from pathlib import Path

from support import SOURCE, VERSION, Case, Done, Variables, extract, make_repository, run

CRATE = SOURCE / "bindings" / "rust"

PROGRAM = """
#[global_allocator]
static HEAP: ebbmalloc::Ebbmalloc = ebbmalloc::Ebbmalloc;

ebbmalloc::default_options!("stats=json,decay=7s,shards=5");

fn main() {
    vec![1u8; 3 << 20].leak();
    std::fs::canonicalize(".").unwrap();
}
"""

PLUGIN = """
#[global_allocator]
static HEAP: ebbmalloc::Ebbmalloc = ebbmalloc::Ebbmalloc;

#[no_mangle]
pub extern "C" fn live_mib() -> u64 {
    vec![1u8; 3 << 20].leak();
    std::fs::canonicalize(".").unwrap();
    ebbmalloc::stats().live_bytes >> 20
}
"""


class Crate(Case):
    repository: Path

    @classmethod
    def setUpClass(cls) -> None:
        super().setUpClass()
        cls.repository = make_repository(cls.scratch / "repository")

    def cargo(self, project: Path, *words: str, env: Variables | None = None,
              status: int = 0) -> Done:
        """The projects share a target folder, and so compile the heap as seldom as they can."""
        return run("cargo", *words, "--color=never", cwd=project, status=status, env={
            "CARGO_HOME": self.scratch / "cargo", "CARGO_TARGET_DIR": self.scratch / "target",
            "PKG_CONFIG": "false", **(env or {})})

    def project(self, name: str, code: str, more: str = "", kind: str = "cdylib") -> Path:
        is_plugin = code == PLUGIN
        project = self.scratch / name
        self.cargo(self.scratch, "new", "--vcs=none", "--edition=2021", name,
                   "--lib" if is_plugin else "--bin")
        (project / "src" / ("lib.rs" if is_plugin else "main.rs")).write_text(code)
        with (project / "Cargo.toml").open("a") as manifest:
            manifest.write(f'ebbmalloc = {{ git = "{self.repository.as_uri()}"{more} }}\n')
            manifest.write(f'[lib]\ncrate-type = ["{kind}"]\n' if is_plugin else "")
        return project

    def test_a_new_program_runs_on_the_heap(self) -> None:
        self.cargo(self.project("server", PROGRAM), "build")
        program = self.scratch / "target" / "debug" / "server"
        self.assert_stands_alone(program)
        report = json.loads(run(program, env={"EBB_OPTIONS": "shards=2"}).stderr)
        self.assertEqual((report["replaces_malloc"], report["live_bytes"] >> 20), (1, 3))
        self.assertLessEqual({"decay=7s", "shards=2"}, set(report["options"].split(",")))

    def test_naming_the_crate_is_enough_to_replace_malloc(self) -> None:
        code = "use ebbmalloc as _;\nfn main() { vec![1u8; 1 << 20].leak(); }\n"
        self.cargo(self.project("naming", code), "build")
        self.assert_on_ebbmalloc(self.scratch / "target" / "debug" / "naming")

    def test_a_staticlib_holds_the_heap(self) -> None:
        self.cargo(self.project("part", PLUGIN, kind="staticlib"), "build")
        program = self.scratch / "whole"
        run("cc", "-xc", "-", "-xnone", self.scratch / "target" / "debug" / "libpart.a", "-pthread",
            "-ldl", "-o", program,
            input="long live_mib(void); int main(void) { return live_mib() != 3; }")
        report = json.loads(run(program, env={"EBB_OPTIONS": "stats=json"}).stderr)
        self.assertEqual(report["replaces_malloc"], 1)

    def test_a_cdylib_must_leave_malloc_alone(self) -> None:
        refusal = self.cargo(self.project("greedy", PLUGIN), "build", status=101)
        self.assertIn("needs_default_features_false", refusal.stderr)
        self.cargo(self.project("plugin", PLUGIN, ", default-features = false"), "build")
        host = "import ctypes; print(ctypes.CDLL('./libplugin.so').live_mib())"
        done = run("python3", "-c", host, cwd=self.scratch / "target" / "debug")
        self.assertEqual(done.stdout, "3\n")

    def test_a_vendored_copy_passes_the_crates_own_tests(self) -> None:
        project = self.project("vendoring", PROGRAM, ', features = ["static"]')
        self.cargo(project, "vendor")
        done = self.cargo(project / "vendor" / "ebbmalloc", "test", "--offline")
        self.assertIn("collections_are_on_the_heap_in_every_thread ... ok", done.stdout)

    def test_a_missing_liburcu_is_named(self) -> None:
        done = self.cargo(self.project("lacking", PROGRAM), "check", status=101, env={
            "CFLAGS": "-nostdinc", "CARGO_TARGET_DIR": self.scratch / "lacking" / "target"})
        self.assertIn("liburcu's development package", done.stderr)

    def test_it_keeps_step_with_the_library(self) -> None:
        self.assertIn(f'\nversion = "{VERSION}"', (CRATE / "Cargo.toml").read_text())
        header = (SOURCE / "include" / "ebbmalloc.h").read_text()
        types = {"uint64_t": "u64", "double": "f64"}
        for struct, file in (("ebb_stats", "lib.rs"), ("ebb_heap_stats", "heap.rs")):
            members = re.findall(r"^ +(\w+) (\w+);",
                                 extract(f"struct {struct} {{(.*?)}};", header, re.DOTALL), re.M)
            self.assertEqual(re.findall(r"pub (\w+): (\w+),", (CRATE / "src" / file).read_text()),
                             [(name, types[kind]) for kind, name in members])


if __name__ == "__main__":
    unittest.main()
