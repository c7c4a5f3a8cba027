"""Reads the symbols of the library's objects, and finds those by which a layer reaches upwards.

Includes don't show that: a function of a high layer may be declared in a low one, or in the public
header.
"""

import json
import sys
from collections.abc import Mapping
from pathlib import Path

from builds import Build
from report import ROOT, Outcome, Report, run

HEAP = ["base", "os", "pages", "central", "cache", "reclaim", "report", "control", "process", "api",
        "compat"]
MAY_USE = {**{layer: HEAP[:place + 1] for place, layer in enumerate(HEAP)},
           "zone": ["base", "os", "zone"]}


def objects_of(build: Path) -> dict[Path, Path]:
    """For each source in lib/, by its path from there, an object that goes into a library."""
    objects = {}
    for entry in json.loads((build / "compile_commands.json").read_text()):
        source = Path(entry["directory"], entry["file"]).resolve()
        if source.is_relative_to(ROOT / "lib") and entry["output"].startswith("lib/"):
            objects[source.relative_to(ROOT / "lib")] = build / entry["output"]
    return objects


def examine(objects: Mapping[Path, Path]) -> Outcome:
    homes: dict[str, Path] = {}
    uses: list[tuple[Path, str]] = []
    for source, built in sorted(objects.items()):
        if source.parts[0] not in MAY_USE:
            return Outcome(False, f"lib/{source} is in no layer that {Path(__file__).name} knows\n")
        listing = run(["nm", "--extern-only", "--portability", built])
        if not listing.ok:
            return listing
        for name, kind, *_ in map(str.split, listing.output.splitlines()):
            # The heap's own calls pass straight through its stand-ins for these two of libc's.
            if name in ("syscall", "__register_atfork"):
                continue
            if kind not in ("U", "w", "v"):
                homes[name] = source
            # A report names malloc weakly, only to see whose it is.
            elif kind == "U" or name.startswith("ebb_"):
                uses.append((source, name))
    if not any(name in homes for _, name in uses):
        return Outcome(False, "no object uses another, so these can't be the library's\n")
    faults = [f"lib/{source} uses {name} of lib/{homes[name]}\n" for source, name in uses
              if name in homes and homes[name].parts[0] not in MAY_USE[source.parts[0]]]
    return Outcome(not faults, "".join(faults))


def check(build: Build, report: Report) -> None:
    """The build must have been compiled."""
    report.check("the check of the layers",
                 run([sys.executable, "-B", Path(__file__).with_name("test_layers.py")]))
    report.check("layers", examine(objects_of(build.folder)))


if __name__ == "__main__":
    if len(sys.argv) != 2 or not Path(sys.argv[1], "compile_commands.json").exists():
        sys.exit("usage: layers.py BUILD, a folder that meson has built")
    outcome = examine(objects_of(Path(sys.argv[1]).resolve()))
    sys.exit(None if outcome.ok else outcome.output.rstrip())
