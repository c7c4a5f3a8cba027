"""The check of the layers finds the faults that are planted for it."""

import subprocess
import tempfile
import unittest
from pathlib import Path

from layers import examine
from report import Outcome

CALLEE = "int ebb_callee(void) { return 1; }"
CALLER = "int ebb_callee(void); int ebb_caller(void) { return ebb_callee(); }"


def outcome_of(caller: str, callee: str, prefix: str = "") -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        objects = {}
        for source, text in ((Path(caller, "a.c"), prefix + CALLER), (Path(callee, "b.c"), CALLEE)):
            objects[source] = Path(folder, source.stem + ".o")
            subprocess.run(["cc", "-c", "-xc", "-", "-o", objects[source]], input=text, text=True,
                           check=True)
        return examine(objects)


class Layers(unittest.TestCase):
    def test_calls_downwards_and_within_a_layer_pass(self) -> None:
        for caller, callee in (("api", "base"), ("cache", "cache"), ("zone", "os")):
            self.assertEqual(outcome_of(caller, callee), Outcome(True, ""))

    def test_any_other_call_is_named_even_if_it_is_weak(self) -> None:
        for caller, callee in (("report", "control"), ("zone", "pages"), ("api", "zone")):
            for prefix in ("", "__attribute__((weak)) "):
                self.assertEqual(outcome_of(caller, callee, prefix), Outcome(
                    False, f"lib/{caller}/a.c uses ebb_callee of lib/{callee}/b.c\n"))

    def test_an_unknown_layer_and_an_empty_build_fail(self) -> None:
        self.assertIn("in no layer", outcome_of("attic", "base").output)
        self.assertFalse(examine({}).ok)


if __name__ == "__main__":
    unittest.main()
