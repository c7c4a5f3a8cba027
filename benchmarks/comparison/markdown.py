"""The pieces that all tables are made of."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

from tabulate import tabulate  # type: ignore[import]

from .results import Results

Figure = TypeVar("Figure")

ABSENT = "-"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Padded, so that it reads in a terminal too."""
    body = list(rows)
    if not body:
        return ""
    return str(tabulate(body, header, "pipe", disable_numparse=True,
                        colalign=["left", *["right"] * (len(header) - 1)]))


def mib(kib: float) -> str:
    return f"{kib / 1024:.1f}"


def by_allocator(results: Results, title: str, rows: Mapping[str, Mapping[str, Figure]],
                 cell: Callable[[Figure], str],
                 more: Mapping[str, Callable[[str], str]] | None = None) -> str:
    """A column for each allocator that took part, and `more` that are made from a row's name."""
    names = [name for name in results["allocators"] if any(name in row for row in rows.values())]
    more = more or {}
    return table([title, *names, *more], (
        [label, *(cell(row[name]) if name in row else ABSENT for name in names),
         *(column(label) for column in more.values())] for label, row in rows.items()))


def paragraphs(*texts: str) -> str:
    return "\n\n".join(filter(None, texts))
