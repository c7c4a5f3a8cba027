"""Checks handover.pml with spin: it holds as written, and breaks without each safeguard.

Usage: check_model.py SPIN COMPILER...
"""

import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

MODEL = Path(__file__).resolve().with_name("handover.pml")
FLAWS = ["NO_BARRIER", "NO_CONFIRM", "NO_DOOM", "NO_RELEASE", "NO_TAG", "LATE_TAG",
         "EARLY_UNTAG"]


def verify(spin: str, compiler: Sequence[str], defines: Sequence[str]) -> str:
    """Returns what the verifier prints."""
    with tempfile.TemporaryDirectory() as folder:
        for command in ([spin, *defines, "-a", str(MODEL)],
                        [*compiler, "-w", "-DSAFETY", "-o", "pan", "pan.c"]):
            subprocess.run(command, cwd=folder, check=True)
        return subprocess.run(["./pan", "-m400000", "-w20", "-n"], cwd=folder, check=True,
                              stdout=subprocess.PIPE, text=True).stdout


def main(spin: str, *compiler: str) -> None:
    output = verify(spin, compiler, [])
    # A search that was cut short finds no errors either.
    if "errors: 0\n" not in output or re.search("too small|not completed", output):
        sys.exit(f"The hand-over does not hold:\n{output}")
    print("The hand-over holds in all", re.findall(r"(\d+) states, stored", output)[0], "states")
    for flaw in FLAWS:
        output = verify(spin, compiler, [f"-D{flaw}"])
        violation = re.search(r"pan:1: (assertion violated.*)", output)
        if not violation:
            sys.exit(f"The model does not notice {flaw}:\n{output}")
        print(f"With {flaw}: {violation[1]}")


if __name__ == "__main__":
    main(*sys.argv[1:])
