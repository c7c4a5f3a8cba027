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
    malloc_conf: str = ""  # jemalloc's
    is_aside: bool = False  # a variant whose point is its memory, and which is not timed

    def with_options(self, options: str) -> "Allocator":
        return replace(self, options=",".join(filter(None, (self.options, options))))

    def settings(self) -> dict[str, str]:
        given = {"EBB_OPTIONS": self.options, "MALLOC_CONF": self.malloc_conf}
        return {name: value for name, value in given.items() if value}

    def preload(self) -> dict[str, str]:
        return {"LD_PRELOAD": str(self.library), **self.settings()}

    def confirm(self, provider: str) -> None:
        """`provider` is the file that a process got its malloc from."""
        if not (os.path.exists(provider) and self.library.samefile(provider)):
            raise Failure(f"malloc came from {provider}, not from {self.library}")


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
