"""Every form of the statistics can be parsed, and all tell the same story."""

from __future__ import annotations

import json
import re
import unittest
from pathlib import Path
from xml.etree import ElementTree

from subjects import EMULATOR, INSTRUMENTED, MIB, ON_MUSL, Case, main

# Released names. Dashboards break if one changes.
METRICS = """
    live_bytes cached_bytes free_resident_bytes metadata_bytes resident_bytes mapped_bytes
    returned_bytes_total free_runs free_run_bytes largest_free_run_bytes fragmentation_ratio
    refills_total cross_thread_batches_total coalesces_total purges_total limit_hits_total
    thread_caches size_classes class_chunks class_blocks class_live_blocks class_cached_blocks
    pinned_bytes peak_live_bytes peak_resident_bytes process_resident_bytes outside_bytes
    process_id replaces_malloc sampling_rate_bytes untouched_bytes info
""".split()


class Formats(Case):
    def setUp(self) -> None:
        super().setUp()
        output, _ = self.scenario("reports", "decay=off")
        self.text, line, self.prometheus, self.xml = output.split("\f")
        self.heap = json.loads(line)
        self.classes = {entry.pop("block_bytes"): entry for entry in self.heap.pop("classes")}
        self.assertEqual(self.heap.pop("heaps"), [])
        self.version, self.options = self.heap.pop("version"), self.heap.pop("options")

    def assert_same_figures(self, figures: dict[str, float]) -> None:
        # The kernel's count moves between two reports.
        for name in ("process_resident_bytes", "outside_bytes"):
            self.assert_near(figures[name], self.heap[name], 0.5)
            figures[name] = self.heap[name]
        self.assertAlmostEqual(figures["untouched_bytes"], self.heap["untouched_bytes"], delta=MIB)
        self.assertEqual(figures | {"untouched_bytes": self.heap["untouched_bytes"]}, self.heap)

    def test_every_form_has_the_version_and_the_settings(self) -> None:
        self.assertRegex(self.version, r"^\d+\.\d+\.\d+$")
        self.assertRegex(self.options, "^decay=off,background=auto,.*,fill=off$")
        self.assertIn(f" {self.version}\noptions {self.options}\n", self.text)
        self.assertIn(f'_info{{version="{self.version}",options="{self.options}"}} 1\n',
                      self.prometheus)

    def test_json_shows_what_the_program_holds(self) -> None:
        self.assertEqual(self.heap["live_bytes"], 1000 * 112)
        self.assertEqual(len(self.classes), self.heap["size_classes"])
        self.assertEqual(self.classes[112]["live_blocks"], 1000)
        self.assertAlmostEqual(
            self.heap["fragmentation"],
            1 - self.heap["largest_free_run_bytes"] / self.heap["free_run_bytes"], delta=1e-6)

    def test_prometheus_has_the_same_figures_under_its_frozen_names(self) -> None:
        types = dict(re.findall(r"^# TYPE ebbmalloc_(\w+) (\w+)$", self.prometheus, re.M))
        self.assertEqual(
            types, {name: "counter" if name.endswith("_total") else "gauge" for name in METRICS})
        plain = re.findall(r"^ebbmalloc_(\w+?)(?:_total|_ratio)? (\S+)$", self.prometheus, re.M)
        self.assert_same_figures({name: float(value) for name, value in plain})
        for size, entry in self.classes.items():
            for name, value in entry.items():
                self.assertIn(f'\nebbmalloc_class_{name}{{block_bytes="{size}"}} {value}\n',
                              self.prometheus)

    def test_text_has_the_same_figures_in_columns(self) -> None:
        _, totals, table = self.text.split("\n\n")
        rows = list(re.finditer(r"^(?!version)(\w+) +([\d.]+)", totals, re.M))
        self.assert_same_figures({row[1]: float(row[2]) for row in rows})
        self.assertEqual(len({len(row[0]) for row in rows}), 1)
        self.assertRegex(totals, r"live_bytes +112000 +109\.4 KiB\n")
        self.assertEqual(len({len(line) for line in table.splitlines()}), 1)
        entry = self.classes[112]
        self.assertIn(["112", *map(str, entry.values()), f"{1000 / entry['blocks']:.1%}"],
                      [line.split() for line in table.splitlines()])

    def test_malloc_info_has_the_shape_of_glibcs(self) -> None:
        root = ElementTree.fromstring(self.xml)
        self.assertEqual((root.tag, root.get("version")), ("malloc", "1"))
        sizes = {(child.tag, child.get("type")): child.get("size") for child in root}
        self.assertEqual(sizes["total", "fast"], str(self.heap["cached_bytes"]))
        self.assertEqual(sizes["total", "rest"], str(self.heap["free_resident_bytes"]))
        self.assertEqual(sizes["system", "current"], str(self.heap["resident_bytes"]))
        self.assertEqual(sizes["aspace", "total"], str(self.heap["mapped_bytes"]))
        spare = self.classes[112]["blocks"] - 1000
        self.assertIn({"from": "97", "to": "112", "total": str(spare * 112), "count": str(spare)},
                      [size.attrib for size in root.iterfind("heap/sizes/size")])


class OpeningLines(Case):
    def opening(self, scenario: str, options: str = "") -> tuple[dict[str, float], str]:
        """The MiB on each line by its first words, and the verdict."""
        lines = self.scenario(scenario, options)[0].split("\n\n")[0]
        rows = re.findall(r"^ +([\d.]+) ([KM])iB  (\w+,? \w+)", lines, re.M)
        return ({words: float(size) / (1024 if unit == "K" else 1) for size, unit, words in rows},
                re.findall("^The largest part is (.*)", lines, re.M)[0])

    def test_a_leak_is_held_by_the_program(self) -> None:
        parts, verdict = self.opening("leak")
        self.assert_near(parts["held by"], 32, 0.05)
        self.assertLess(parts["free, but"], 2)
        if not INSTRUMENTED:
            self.assertRegex(verdict, "^held by the program")

    def test_scattered_survivors_pin_memory(self) -> None:
        parts, verdict = self.opening("pinning")
        self.assert_near(parts["held by"], 2, 0.1)
        self.assert_near(parts["free, but"], 30, 0.1)
        if not INSTRUMENTED:
            self.assertRegex(verdict, "^pinned")

    def test_a_plain_mapping_lies_outside(self) -> None:
        parts, verdict = self.opening("mapping")
        self.assertLess(parts["held by"], 1)
        self.assertGreater(parts["outside the"], 32)
        self.assertRegex(verdict, "^outside the heap")

    @unittest.skipIf(EMULATOR, "the kernel's pages are the emulator's")
    def test_untouched_blocks_do_not_hide_it(self) -> None:
        parts, verdict = self.opening("untouched")
        self.assert_near(parts["held by"], 80, 0.05)
        self.assertGreater(parts["less, for"], 60)
        self.assertGreater(parts["outside the"], 32)
        self.assertRegex(verdict, "^outside the heap")

    @unittest.skipIf(INSTRUMENTED, "it has much memory of its own")
    def test_what_a_child_shares_with_its_parent_is_still_the_heaps(self) -> None:
        parts, _ = self.opening("inherited")
        self.assertLess(parts["outside the"], 8)

    def test_pinning_is_pointed_out_although_more_is_held(self) -> None:
        report = self.scenario("half-pinning")[0]
        if not INSTRUMENTED:
            self.assertRegex(report, "largest part is held .*\nMuch is also pinned")
        self.assertNotIn("is also pinned", self.scenario("leak")[0])

    def test_rounding_is_shown(self) -> None:
        self.assertRegex(self.scenario("rounding")[0],
                         r" 8\.0 MiB  held .*\n +of which up to 3\.8 MiB is the rounding")

    def test_what_was_just_freed_is_no_pinning_and_leaves_a_peak(self) -> None:
        parts, _ = self.opening("ebb", "decay=off")
        self.assert_near(parts["free, and"], 32, 0.1)
        self.assertLess(parts["free, but"], 2)
        heap = json.loads(self.scenario("ebb", "stats=json", 1)[1])
        self.assertLess(heap["live_bytes"], MIB)
        self.assert_near(heap["peak_live_bytes"], 32 * MIB, 0.2)

    def test_a_sandbox_is_not_asked_about_the_process(self) -> None:
        heap = json.loads(self.scenario("little", "stats=json,sandbox", 1)[1])
        self.assertEqual((heap["process_id"], heap["outside_bytes"]), (None, None))


class WhoseMalloc(Case):
    def replaces(self, *command: str | Path, preload: bool = False) -> int:
        process = self.start(command, "stats=json", preload)
        heap = json.loads(self.finish(process, None)[1].splitlines()[-1])
        self.assertEqual(heap["process_id"], process.pid)
        return int(heap["replaces_malloc"])

    def test_it_is_ours_when_preloaded(self) -> None:
        for name in ("leaky", "asker-fixed"):
            self.assertEqual(self.replaces(self.built(name), "close-stderr", preload=True), 1)

    def test_it_is_not_after_dlopen(self) -> None:
        if ON_MUSL:
            self.skipTest("musl cannot load static TLS late")
        self.assertEqual(self.replaces(self.built("asker-fixed"), self.built("libebbmalloc")), 0)

    def test_it_is_not_where_only_the_ebb_calls_are_linked(self) -> None:
        self.assertIn("This heap is NOT the process's malloc", self.scenario("leak")[0])


class AtExit(Case):
    def test_the_chosen_format_goes_to_standard_error(self) -> None:
        for options, expected in [("stats=on", r"\nlive_bytes +10240 "),
                                  ("stats=json", r'^\{"live_bytes":10240,'),
                                  ("stats=prometheus", r"\nebbmalloc_live_bytes 10240\n")]:
            output, errors = self.scenario("little", options, None)
            self.assertEqual(output, "")
            self.assertRegex(errors, expected)
            self.assertEqual("The program is exiting" in errors, options == "stats=on")

    def test_it_arrives_although_an_exit_handler_closed_standard_error(self) -> None:
        _, errors = self.scenario("close-stderr", "stats=json", 1)
        self.assertEqual(json.loads(errors)["live_bytes"], 112)

    def test_an_unmodified_program_reports_too(self) -> None:
        process = self.start([self.built("leaky"), "close-stderr"], "stats=json", preload=True)
        self.assertIn("live_bytes", json.loads(self.finish(process, 1)[1]))


if __name__ == "__main__":
    main()
