"""What a profile says, and when and where it is written."""

from __future__ import annotations

import calendar
import json
import os
import re
import shutil
import signal
import subprocess
import time
import unittest
from pathlib import Path

from profiles import COLUMNS, Profile
from subjects import EMULATOR, INSTRUMENTED, MIB, ON_MUSL, PATIENCE, Case, main

EXHAUSTS_A_LIMIT = unittest.skipIf(os.environ.get("EBB_TEST_COVERAGE"),
                                   "gcov needs memory and file space at exit")

EVERY_BLOCK = "profile=heap.pb.gz,profile_rate=1"


class ProfileCase(Case):
    def profile(self, name: str = "heap.pb.gz") -> Profile:
        return Profile(self.folder / name)


class Estimates(ProfileCase):
    def test_a_rate_of_one_counts_every_block(self) -> None:
        self.scenario("little", EVERY_BLOCK)
        profile = self.profile()
        for function, values in [("keep", [10, 10000, 10, 10000]), ("drop", [6, 1030, 0, 0]),
                                 ("descend", [1, 30, 0, 0])]:
            self.assertEqual([profile.total(column, function) for column in COLUMNS], values)
        self.assertEqual(profile.total("inuse_space", "main"), 10000)
        # musl has no unwind tables, so a stack ends at its frame below main.
        self.assertEqual(profile.stack_of("keep")[-2 if ON_MUSL else -1].function,
                         "main" if ON_MUSL else "_start")
        self.assertEqual(max(len(stack) for stack, _ in profile.samples), 64)

    def test_a_grown_block_counts_as_the_size_asked_for(self) -> None:
        self.scenario("growing", EVERY_BLOCK)
        self.assertEqual(self.profile().total("inuse_space"), 1100 + 40000 + 2 * MIB + 1 + 120)

    def test_blocks_of_every_size_are_estimated_without_bias(self) -> None:
        # Over 4,000 samples each: the margin is six standard errors.
        self.scenario("sizes", "profile=heap.pb.gz,profile_rate=8K")
        profile = self.profile()
        for function, size in [("small_blocks", 64), ("blocks_near_the_rate", 8192),
                               ("large_blocks", MIB)]:
            self.assert_near(profile.total("inuse_space", function), 32 * MIB, 0.1)
            self.assert_near(profile.total("inuse_objects", function), 32 * MIB / size, 0.1)
        self.assert_near(profile.total("alloc_objects", "scattered_blocks"), 20000, 0.05)
        self.assertEqual(profile.total("inuse_space", "scattered_blocks"), 0)

    def test_sampling_starts_and_stops_on_a_call(self) -> None:
        _, errors = self.scenario("start-stop", error_lines=2)
        self.assertIn("set profile=FILE", errors)
        self.assertEqual(self.files(), ["after.pb.gz", "before.pb.gz"])
        self.assertEqual(self.profile("before.pb.gz").total("inuse_space"), 320)
        self.assertEqual(self.profile("after.pb.gz").total("inuse_space"), 20)
        self.assertEqual(self.profile("after.pb.gz").total("alloc_space"), 320)

    def test_settings_can_change_while_the_program_runs(self) -> None:
        self.scenario("reconfigure")
        self.assertEqual((self.profile().rate, self.profile().total("alloc_space")), (1, 300))


class Labels(ProfileCase):
    def test_a_sample_has_its_thread_its_heap_and_its_size(self) -> None:
        self.scenario("heaps", EVERY_BLOCK)
        profile = self.profile()
        self.assertEqual(profile.live_by("thread"), {"clerk": 6073})
        self.assertEqual(profile.live_by("heap"),
                         {"orders": 3000, '\udcff"' + "x" * 61: 2048, None: 1025})
        self.assertEqual(profile.live_by("size_up_to"), {1024: 5048, 2048: 1025})

    def test_a_sandbox_is_not_asked_for_the_threads_name(self) -> None:
        self.scenario("heaps", EVERY_BLOCK + ",sandbox=on")
        self.assertEqual(self.profile().live_by("thread"), {None: 6073})

    @unittest.skipIf(INSTRUMENTED, "it takes too long there")
    def test_names_without_end_take_bounded_room_and_lose_no_block(self) -> None:
        tables, _ = self.scenario("names", EVERY_BLOCK)
        self.assertLess(int(tables), 17 * MIB)
        profile = self.profile()
        self.assertEqual(profile.total("alloc_objects"), 200000)
        self.assertLess(len(profile.samples), 140000)
        self.assertLess(len(profile.live_by("heap")), 20000)
        self.assertIn("(other)", profile.live_by("thread"))


class Files(ProfileCase):
    def test_each_process_writes_its_own(self) -> None:
        parent, _ = self.scenario("fork", 'profile="./a, b=%%p 5%-%p",profile_rate=1')
        own = f"a, b=%p 5%-{parent}"
        childs, = set(self.files()) - {own}
        self.assertEqual(self.profile(own).total("inuse_space"), 301)
        self.assertEqual(self.profile(childs).total("inuse_space"), 21)

    def test_a_relative_name_is_fixed_when_it_is_set(self) -> None:
        self.folder /= "100%p"
        (self.folder / "elsewhere").mkdir(parents=True)
        self.scenario("chdir", EVERY_BLOCK)
        self.assertEqual(self.profile().total("inuse_space"), 100)

    def test_an_unwritable_path_gets_one_line(self) -> None:
        os.mkfifo(self.folder / "unread")
        (self.folder / "loop").symlink_to("loop")
        for path, reason in [("missing/heap", "No such file"), (".", "Is a directory"),
                             ("unread", "No such device"), ("x" * 300, "too long"),
                             ("loop", "link loop" if ON_MUSL else "Too many levels"),
                             ("unread/heap", "Not a directory")]:
            _, errors = self.scenario("little", f"profile=./{path}", 1)
            self.assertRegex(errors, f"^ebbmalloc: .*/{path}': .*{reason}")
        self.assertEqual(self.files(), ["loop", "unread"])

    def test_that_line_comes_before_the_program_can_close_standard_error(self) -> None:
        self.assertIn("missing/heap", self.scenario("close-stderr", "profile=missing/heap", 1)[1])

    @EXHAUSTS_A_LIMIT
    def test_a_failed_write_leaves_the_old_file(self) -> None:
        self.scenario("little", EVERY_BLOCK)
        old = (self.folder / "heap.pb.gz").read_bytes()
        self.assertIn("too large", self.scenario("file-limit", EVERY_BLOCK, 1)[1])
        self.assertEqual(self.files(), ["heap.pb.gz"])
        self.assertEqual((self.folder / "heap.pb.gz").read_bytes(), old)

    def test_only_an_empty_file_or_a_profile_is_replaced(self) -> None:
        (self.folder / "server").write_text("precious")
        (self.folder / "link").symlink_to(self.folder / "server")
        (self.folder / "heap.pb.gz").touch()
        for name in ("server", "link"):
            self.assertIn("not a heap profile", self.scenario("little", f"profile=./{name}", 1)[1])
        self.assertEqual((self.folder / "server").read_text(), "precious")
        for scenario in ("growing", "little"):
            self.scenario(scenario, EVERY_BLOCK)
        self.assertEqual(self.profile().total("inuse_space"), 10000)

    def test_standard_output_can_be_named(self) -> None:
        for opening, wanted in [(b"", b"\x1f\x8b"), (b"a log", b"a log")]:
            with (self.folder / "output").open("wb", buffering=0) as output:
                output.write(opening)
                subprocess.run([*EMULATOR, self.built("subject"), "little"], stdout=output,
                               env=os.environ | {"EBB_OPTIONS": "profile=/dev/stdout"},
                               stderr=subprocess.DEVNULL, check=True, timeout=PATIENCE)
            self.assertTrue((self.folder / "output").read_bytes().startswith(wanted))

    @EXHAUSTS_A_LIMIT
    def test_a_process_with_no_address_space_left_can_still_write(self) -> None:
        self.finish(self.start([self.built("leaky"), "exhaust"], "profile=heap.pb.gz", True))
        self.assertGreater(self.profile().total("inuse_space"), 64 * MIB)

    def test_links_and_pipes_are_written_through(self) -> None:
        os.mkfifo(self.folder / "pipe")
        (self.folder / "heap.pb.gz").symlink_to("pipe")
        with open(os.open(self.folder / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as pipe:
            self.scenario("little", EVERY_BLOCK)
            self.assertEqual(Profile(pipe.read()).total("inuse_space"), 10000)
        self.assertTrue((self.folder / "heap.pb.gz").is_symlink())


class Signals(ProfileCase):
    def start_and_wait(self, command: list[str | Path], options: str) -> "subprocess.Popen[str]":
        process = self.start(command, options + ",profile_signal=USR2")
        assert process.stdout
        self.assertEqual(process.stdout.readline(), "ready\n")
        return process

    def ask_for_profile(self, process: "subprocess.Popen[str]") -> Profile:
        process.send_signal(signal.SIGUSR2)
        deadline = time.monotonic() + PATIENCE
        while not (self.folder / "heap.pb.gz").exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        return self.profile()

    def test_an_idle_process_answers(self) -> None:
        process = self.start_and_wait([self.built("subject"), "idle"], EVERY_BLOCK)
        self.assertEqual(self.ask_for_profile(process).total("inuse_space", "keep"), 1000)
        self.assertIsNone(process.poll())

    def test_names_are_not_taken_from_a_file_that_replaced_the_program(self) -> None:
        program = Path(shutil.copy(self.built("subject"), self.folder))
        process = self.start_and_wait([program, "idle"], EVERY_BLOCK)
        program.unlink()
        shutil.copy(self.built("libplugin"), program)
        (stack, _), = self.ask_for_profile(process).samples
        self.assertEqual((stack[0].file, stack[0].function), (str(program), ""))

    def test_the_signal_may_interrupt_the_holder_of_the_lock(self) -> None:
        self.scenario("locked", EVERY_BLOCK + ",profile_signal=USR2")
        self.assertEqual(self.profile().total("inuse_space"), 1000)

    def test_a_reader_never_sees_half_a_file(self) -> None:
        process = self.start_and_wait([self.built("subject"), "busy"],
                                      "profile=heap.pb.gz,profile_rate=4K")
        totals = [self.ask_for_profile(process).total("alloc_space") for _ in range(100)]
        self.finish(process)
        self.assertEqual(totals, sorted(totals))
        self.assertGreater(self.profile().total("alloc_space"), totals[0])
        self.assertEqual(self.files(), ["heap.pb.gz"])


class Company(ProfileCase):
    def test_a_child_can_write_whatever_the_other_threads_were_doing(self) -> None:
        self.scenario("busy-fork", "profile=heap.pb.gz,profile_rate=4K")
        self.assertEqual(self.profile("child.pb.gz").total("alloc_space", "write_in_child"), MIB)

    def test_the_smallest_stack_is_enough(self) -> None:
        output, _ = self.scenario("small-stack", EVERY_BLOCK + ",profile_signal=USR2", 2)
        self.assertGreaterEqual(json.loads(output)["live_bytes"], 1000)
        self.assertEqual(self.profile().total("inuse_space", "use_every_feature"), 1000)

    def check_crowded(self, program: str, preload: bool) -> None:
        plugin = self.built("libplugin")
        self.finish(self.start([self.built(program), plugin], EVERY_BLOCK, preload))
        profile = self.profile()
        self.assertEqual(profile.total("alloc_space", "plugin_allocate"), 500 * 1000)
        self.assertEqual(profile.stack_of("plugin_allocate")[0].file, str(plugin))
        self.assertGreater(profile.total("alloc_space", "visit_library"), 0)

    def test_beside_the_loader_and_exceptions(self) -> None:
        self.check_crowded("crowded-linked", preload=False)

    def test_inside_the_loader_and_exceptions_when_preloaded(self) -> None:
        self.check_crowded("crowded", preload=True)

    def test_when_the_program_shares_its_unwinder(self) -> None:
        self.check_crowded("crowded-archive", preload=False)

    def test_in_a_static_program(self) -> None:
        self.finish(self.start([self.built("crowded-static")], EVERY_BLOCK))
        self.assertGreaterEqual(self.profile().total("alloc_space", "throw_and_catch"), 1000 * 100)


class Mappings(ProfileCase):
    def check_mapping(self, program: Path, *launcher: str) -> None:
        self.finish(self.start([*launcher, program], "profile=heap.pb.gz", preload=True))
        stack = self.profile().stack_of("leak_buffers")
        self.assertEqual([frame.function for frame in stack[:3]], ["leak_buffers", "serve", "main"])
        self.assertEqual(stack[0].file, str(program.resolve()))
        self.assertIn("ld-musl" if ON_MUSL else "libc.so", stack[3].file)
        facts = subprocess.check_output(["readelf", "-Wnsl", program], text=True)
        self.assertIn(f"Build ID: {stack[0].build_id}\n", facts)
        (offset, address), = re.findall(r"LOAD +(\w+) (\w+) .* R E ", facts)
        (start, size), = re.findall(r": (\w+) +(\d+) FUNC .* leak_buffers\n", facts)
        self.assertIn(stack[0].file_offset - int(offset, 16) + int(address, 16) - int(start, 16),
                      range(int(size)))

    def test_of_a_position_independent_program(self) -> None:
        self.check_mapping(self.built("leaky"))

    def test_of_a_program_at_a_fixed_address(self) -> None:
        self.check_mapping(self.built("leaky-fixed"))

    def test_of_a_program_started_through_the_loader(self) -> None:
        program = self.built("leaky").resolve()
        headers = subprocess.check_output(["readelf", "-l", program], text=True)
        self.check_mapping(program, *re.findall(r"interpreter: (.*)\]", headers))

    def test_the_library_loads_no_unwinder(self) -> None:
        needs = subprocess.check_output(["readelf", "-d", self.built("libebbmalloc")], text=True)
        self.assertNotRegex(needs, r"libgcc_s|libstdc\+\+|libm\.so")


class Series(ProfileCase):
    def test_each_new_peak_leaves_a_file_although_the_process_is_killed(self) -> None:
        process = self.start([self.built("subject"), "climb"],
                             "profile=%n.pb.gz,profile_peak=on,profile_rate=1")
        self.assertEqual(process.wait(PATIENCE), -signal.SIGKILL)
        self.assertEqual(self.files(), [f"{number:04}.pb.gz" for number in range(1, 13)])
        self.assertEqual([self.profile(name).total("inuse_space") // MIB for name in self.files()],
                         [*range(8, 89, 8), 97])

    def test_a_series_without_a_file_is_pointed_out(self) -> None:
        self.assertIn("profile=FILE", self.scenario("little", "profile_peak=on", 1)[1])

    def test_the_time_in_a_name_is_utc(self) -> None:
        before = int(time.time())
        self.scenario("little", "profile=./%t-%%n-%x")
        written = calendar.timegm(time.strptime(self.files()[0], "%Y%m%dT%H%M%SZ-%%n-%%x"))
        self.assertTrue(before <= written <= time.time())


if __name__ == "__main__":
    main()
