"""Finds the allocators, and proves that a process really runs on the one intended."""

import hashlib
import os
import re
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from .processes import Failure, run

# glibc is preloaded like the others, because some programs come linked to another malloc.
SYSTEM_PEERS = {
    "glibc": ("libc.so.6", "libc6"),
    "jemalloc": ("libjemalloc.so.2", "libjemalloc2"),
    "tcmalloc": ("libtcmalloc_minimal.so.4", "libtcmalloc-minimal4"),
    "mimalloc": ("libmimalloc.so.2", "libmimalloc2.0"),
}
DIGEST_CHARACTERS = 12


@dataclass(frozen=True)
class Allocator:
    name: str
    library: Path
    options: str = ""  # EBB_OPTIONS
    is_aside: bool = False  # under a budget, it gets the fewest rounds

    def with_options(self, options: str) -> "Allocator":
        return replace(self, options=",".join(filter(None, (self.options, options))))

    def settings(self) -> dict[str, str]:
        return {"EBB_OPTIONS": self.options} if self.options else {}

    def preload(self) -> dict[str, str]:
        return {"LD_PRELOAD": str(self.library), **self.settings()}

    def confirm(self, provider: str) -> None:
        """`provider` is the file that a process got its malloc from."""
        if not (os.path.exists(provider) and self.library.samefile(provider)):
            raise Failure(f"malloc came from {provider}, not from {self.library}")

    def confirm_mapped(self, pid: int) -> None:
        if str(self.library.resolve()) not in Path(f"/proc/{pid}/maps").read_text():
            raise Failure(f"the process has not loaded {self.library}")

    def confirm_in(self, command: Sequence[str]) -> None:
        """For programs that can't tell us: the dynamic linker logs where it binds malloc."""
        _, log = run(command, {**self.preload(), "LD_DEBUG": "bindings", "LD_BIND_NOW": "1"})
        bound = re.findall(r"binding file (\S+) \[0\] to (\S+) \[0\]: normal symbol `malloc'", log)
        # Others may bind to the program's own stub, which leads where the program's binding does.
        providers = {target for source, target in bound if source == command[0] != target}
        if not providers:
            raise Failure(f"{command[0]} does not take malloc from a shared library")
        for provider in providers:
            self.confirm(provider)


def given_library(path: str) -> Path:
    library = Path(path).expanduser().resolve()
    if not library.is_file():
        raise Failure(f"{path}: no such library")
    if re.search(r"[\s:]", str(library)):
        raise Failure(f"{library}: LD_PRELOAD can't name a path with a space or a colon")
    return library


def find_system_peer(name: str, probe: Path) -> Allocator | None:
    """Lets the dynamic linker do the search. `probe` prints where its malloc came from."""
    try:
        provider, _ = run([str(probe), "1"], {"LD_PRELOAD": SYSTEM_PEERS[name][0]})
    except Failure:
        return None
    return Allocator(name, Path(provider.strip()))


def package_version(name: str) -> str | None:
    if shutil.which("dpkg-query") is None:
        return None
    try:
        listing, _ = run(["dpkg-query", "-W", "-f=${Version}\n", SYSTEM_PEERS[name][1]], {})
    except Failure:
        return None
    return listing.partition("\n")[0] or None


def describe_versions(allocators: Sequence[Allocator], known: Mapping[str, str]) -> dict[str, str]:
    """A library of unknown version is identified by its contents."""
    def digest(library: Path) -> str:
        return "sha256 " + hashlib.sha256(library.read_bytes()).hexdigest()[:DIGEST_CHARACTERS]

    return {each.name: known.get(each.name) or digest(each.library) for each in allocators}
