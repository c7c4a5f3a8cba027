"""ebb-run, from the build tree."""

import json
import os
import random
import shutil
import signal
import subprocess
import sys
import unittest
from pathlib import Path
from typing import Any

from support import EBB_RUN, HERE, VERSION, Case, environment, run


class EbbRun(Case):
    silent: Path

    @classmethod
    def setUpClass(cls) -> None:
        super().setUpClass()
        cls.silent = cls.compile("silent")

    @classmethod
    def compile(cls, name: str, *flags: str, **more: Any) -> Path:
        run("cc", HERE / "consumer" / "silent.c", "-o", cls.scratch / name, *flags, **more)
        return cls.scratch / name

    def executable(self, name: str, contents: bytes) -> Path:
        path = self.scratch / name
        path.write_bytes(contents)
        path.chmod(0o755)
        return path

    def test_a_program_for_musl_gets_the_library_for_musl_or_a_word(self) -> None:
        if not shutil.which("musl-gcc"):
            self.skipTest("musl-gcc is not installed")
        prefix = self.scratch / "both"
        folder = prefix / "lib" / f"{os.uname().machine}-linux-musl"
        folder.mkdir(parents=True)
        (prefix / "bin").mkdir()
        command = [shutil.copy(EBB_RUN, prefix / "bin"), prefix / "program"]
        run("musl-gcc", HERE / "consumer" / "silent.c", "-o", prefix / "program")
        self.assertIn("uses musl, and no build for that is installed", run(*command).stderr)
        run("musl-gcc", "-shared", "-xc", "-", "-o", folder / "libebbmalloc.so.0",
            input='#include <stdio.h>\n__attribute__((constructor)) void f(void) { puts("in"); }')
        done = run(*command)
        self.assertEqual((done.stdout.splitlines()[0], done.stderr), ("in", ""))

    def test_help_and_version(self) -> None:
        usage = run(EBB_RUN, "--help").stdout
        for flag in ("--stats", "--profile", "--limit", "--control", "--options", "--version"):
            self.assertIn(flag, usage)
        self.assertRegex(run(EBB_RUN, "--version").stdout,
                         rf"^ebb-run \(ebbmalloc\) {VERSION}( \([0-9a-f]{{10,}}(\.dirty)?\))?\n$")

    def test_other_allocators_settings_are_named_with_our_nearest(self) -> None:
        done = run(EBB_RUN, "echo", "ran", env={
            "MALLOC_CONF": "prof:true,,tcache_max:4096,a\nb", "MALLOC_ARENA_MAX": 2,
            "GLIBC_TUNABLES": "glibc.rtld.nns=4:glibc.malloc.perturb=1", "MIMALLOC_VERBOSE": "",
            "TCMALLOC_HEAP_LIMIT_MB": 9, "MALLOC_OF_MY_OWN": 1})
        nearest = "is ignored; the nearest in EBB_OPTIONS is"
        none = "EBB_OPTIONS has nothing like it"
        self.assertEqual(done.stdout, "ran\n")
        self.assertCountEqual(done.stderr.splitlines(), [
            f"ebb-run: jemalloc's prof in MALLOC_CONF {nearest} profile",
            f"ebb-run: jemalloc's tcache_max in MALLOC_CONF is ignored; {none}",
            f"ebb-run: jemalloc's a\\x0ab in MALLOC_CONF is ignored; {none}",
            f"ebb-run: glibc's MALLOC_ARENA_MAX {nearest} shards",
            f"ebb-run: glibc's glibc.malloc.perturb in GLIBC_TUNABLES {nearest} fill",
            f"ebb-run: tcmalloc's TCMALLOC_HEAP_LIMIT_MB {nearest} limit"])

    def test_a_program_that_keeps_its_allocator_keeps_its_settings(self) -> None:
        done = run(EBB_RUN, self.compile("kept", "-static"), env={"MALLOC_ARENA_MAX": 2})
        self.assertRegex(done.stderr, "^[^\n]*statically linked[^\n]*\n$")

    def test_bad_arguments_are_named_and_run_nothing(self) -> None:
        for words, named in (
                (list[str](), "no command"), (["--"], "no command"),
                (["--limit"], "--limit needs a value"),
                (["--bogus", "echo"], "--bogus"), (["-x", "echo"], "-x"),
                (["--stats=yaml", "echo"], "stats"), (["--limit", "lots", "echo"], "limit"),
                (["--limit", "1G,stats=json", "echo"], "limit"),
                (["--options", "colour=red", "echo"], "colour"),
                (["--control=", "echo"], "--control= needs a directory"),
                (["--profile", "", "echo"], "file name")):
            with self.subTest(words=words):
                done = run(EBB_RUN, *words, status=125)
                self.assertIn(named, done.stderr)
                self.assertEqual(done.stdout, "")

    def test_command_that_cannot_run(self) -> None:
        self.assertIn("no-such-command", run(EBB_RUN, "no-such-command", status=127).stderr)
        self.assertIn("Permission denied", run(EBB_RUN, self.scratch, status=126).stderr)

    def test_command_and_its_children_are_on_the_heap(self) -> None:
        self.assert_on_ebbmalloc(EBB_RUN, self.silent)
        self.assert_on_ebbmalloc(EBB_RUN, "sh", "-c", 'EBB_OPTIONS=stats=json "$0"; :', self.silent,
                                 env={"EBB_OPTIONS": ""})

    def test_arguments_and_streams_pass_untouched(self) -> None:
        done = run(EBB_RUN, "sh", "-c", 'cat; printf "[%s]" "$@"', "sh", "--help", "", "a b", "--",
                   input="in")
        self.assertEqual((done.stdout, done.stderr), ("in[--help][][a b][--]", ""))

    def test_exit_status_and_fatal_signal_are_the_commands(self) -> None:
        run(EBB_RUN, "--", "sh", "-c", "exit 42", status=42)
        run(EBB_RUN, "sh", "-c", "kill -TERM $$", status=-signal.SIGTERM)

    def test_signals_reach_the_command(self) -> None:
        script = "trap 'exit 7' USR1; echo ready; read line"
        with subprocess.Popen([EBB_RUN, "sh", "-c", script], env=environment(),
                              stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            assert process.stdin and process.stdout
            process.stdout.readline()
            process.send_signal(signal.SIGUSR1)
            process.stdin.close()
            self.assertEqual(process.wait(30), 7)

    def test_existing_preload_is_kept_behind_ours(self) -> None:
        done = run(EBB_RUN, "printenv", "LD_PRELOAD", env={"LD_PRELOAD": "libm.so.6"})
        self.assertRegex(done.stdout,
                         r"^[^:]*libebbmalloc\.so\.0:[^:]*-bridge\.so:libm\.so\.6\n$")

    def test_stats_formats(self) -> None:
        self.assertIn("live", run(EBB_RUN, "--stats", self.silent).stderr)
        self.assertIn("# TYPE", run(EBB_RUN, "--stats=prometheus", self.silent).stderr)
        self.assertIn("live_bytes", json.loads(run(EBB_RUN, "--stats=json", self.silent).stderr))

    def test_later_settings_win(self) -> None:
        self.assert_on_ebbmalloc(EBB_RUN, "--stats=text", "--options", "decay=1s,stats=json",
                                 self.silent, env={"EBB_OPTIONS": "stats=prometheus"})

    def test_a_comment_does_not_swallow_later_settings(self) -> None:
        for words, inherited in ((["--stats=json"], "decay=2s # at night"),
                                 (["--stats=json"], "# none"),
                                 (["--options", "decay=2s # at night", "--stats=json"], "")):
            with self.subTest(words=words, inherited=inherited):
                self.assert_on_ebbmalloc(EBB_RUN, *words, self.silent,
                                         env={"EBB_OPTIONS": inherited})

    def test_a_bad_setting_in_the_environment_only_draws_a_warning(self) -> None:
        done = run(EBB_RUN, "echo", "ran", env={"EBB_OPTIONS": "colour=red"})
        self.assertEqual(done.stdout, "ran\n")
        self.assertIn("colour", done.stderr)

    def test_control_is_appended_to_the_options(self) -> None:
        for flag, setting in (("--control", "control=on"),
                              (f"--control={self.scratch}/a,b", f'control="{self.scratch}/a,b"'),
                              ("--control=off", f'control="{self.scratch}/off"')):
            done = run(EBB_RUN, flag, "--options", "control=off", "printenv", "EBB_OPTIONS",
                       env={"EBB_OPTIONS": "decay=2s"}, cwd=self.scratch)
            self.assertEqual(done.stdout, f"decay=2s,{setting},control=off\n")

    def test_limit_refuses_what_is_beyond_it(self) -> None:
        command = [sys.executable, "-c", "bytearray(200 << 20)"]
        self.assertIn("MemoryError", run(EBB_RUN, "--limit", "100M", *command, status=1).stderr)
        run(EBB_RUN, "--limit=1G", *command)

    def test_profile_name_arrives_whole(self) -> None:
        for name in ("a,b=c d.pb", ' "quoted" \\ ', "x,stats=text"):
            with self.subTest(name=name):
                done = run(EBB_RUN, "--profile", self.scratch / name, self.silent)
                self.assertEqual(done.stderr, "")
                self.assertGreater((self.scratch / name).stat().st_size, 0)

    def test_relative_profile_stays_where_the_command_started(self) -> None:
        folder = self.scratch / "100%p"
        folder.mkdir()
        pid = run(EBB_RUN, "--profile", "heap.%p", "sh", "-c", 'printf $$; cd /tmp; exec "$0"',
                  self.silent, cwd=folder).stdout
        self.assertEqual(os.listdir(folder), [f"heap.{pid}"])

    def assert_warns_and_runs(self, program: Path, reason: str) -> None:
        done = run(EBB_RUN, program.name, env={"PATH": f"/nowhere::{self.scratch}"})
        self.assertRegex(done.stderr, f"^ebb-run: cannot preload .*{reason}.*\n$")

    def test_static_program_is_named(self) -> None:
        for flag in ("-static", "-static-pie"):
            self.assert_warns_and_runs(self.compile("static", flag), "statically linked")

    def test_script_is_judged_by_its_interpreter(self) -> None:
        static = self.compile("interpreter", "-static")
        self.assert_warns_and_runs(self.executable("script", b"#! %s -x\n" % bytes(static)),
                                   "statically linked")
        self.assertEqual(run(EBB_RUN, self.executable("plain", b"#!/bin/sh\n")).stderr, "")

    def test_sanitized_program_is_named(self) -> None:
        for sanitizer in ("address", "thread"):
            self.assert_warns_and_runs(self.compile("sanitized", f"-fsanitize={sanitizer}"),
                                       "sanitizer")

    def test_program_with_its_own_malloc_is_named(self) -> None:
        source = ("void *__libc_malloc(unsigned long);"
                  "void *malloc(unsigned long size) { return __libc_malloc(size); }")
        self.assert_warns_and_runs(self.compile("own", "-xc", "-", input=source), "own malloc")

    def test_setuid_program_is_named(self) -> None:
        no_new_privileges = "NoNewPrivs:\t1" in run("cat", "/proc/self/status").stdout
        if os.getuid() != 0 or no_new_privileges or os.statvfs(self.scratch).f_flag & os.ST_NOSUID:
            self.skipTest("cannot make a program that runs as another user")
        program = self.scratch / "setuid"
        shutil.copy(self.silent, program)
        program.chmod(0o4755)
        self.assertEqual(run(EBB_RUN, program).stderr, "", "our own user gains nothing")
        os.chown(program, 65534, -1)
        program.chmod(0o4755)
        self.assert_warns_and_runs(program, "setuid")

    def test_damaged_section_tables_do_not_stop_the_launch(self) -> None:
        """The kernel and the loader never read them, so these programs all run."""
        whole = self.silent.read_bytes()
        sections = int.from_bytes(whole[40:48], sys.byteorder)
        for seed in range(100):
            damaged = bytearray(whole)
            generator = random.Random(seed)
            for _ in range(100):
                damaged[generator.randrange(sections, len(whole))] = generator.randrange(256)
            with self.subTest(seed=seed):
                run(EBB_RUN, self.executable("damaged", damaged[:len(whole) - seed * 10]))


if __name__ == "__main__":
    unittest.main()
