"""A strict reader of pprof's format, and a small writer, so that most tests need no Go."""

from __future__ import annotations

import gzip
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

COLUMNS = ["alloc_objects", "alloc_space", "inuse_objects", "inuse_space"]


def read_varint(stream: Iterator[int], first: int) -> int:
    value, shift, byte = first & 0x7F, 7, first
    while byte & 0x80:
        byte = next(stream)
        value |= (byte & 0x7F) << shift
        shift += 7
    return value


class Message:
    def __init__(self, data: bytes) -> None:
        self.numbers: dict[int, list[int]] = defaultdict(list)
        self.blobs: dict[int, list[bytes]] = defaultdict(list)
        stream = iter(data)
        for first in stream:
            field, wire = divmod(read_varint(stream, first), 8)
            value = read_varint(stream, next(stream))
            assert wire in (0, 2)
            if wire == 0:
                self.numbers[field].append(value)
            else:
                self.blobs[field].append(bytes(next(stream) for _ in range(value)))

    def number(self, field: int) -> int:
        return (self.numbers[field] or [0])[-1]

    def children(self, field: int) -> list["Message"]:
        return [Message(blob) for blob in self.blobs[field]]

    def by_id(self, field: int) -> dict[int, "Message"]:
        found = {child.number(1): child for child in self.children(field)}
        assert len(found) == len(self.blobs[field]) and 0 not in found
        return found


@dataclass(frozen=True)
class Frame:
    function: str
    file: str
    build_id: str
    file_offset: int


def program_frames(stack: list[Frame]) -> list[Frame]:
    """In a build without tail calls, the entry point keeps a frame of its own."""
    return stack[1:] if stack[0].function in ("malloc", "calloc", "ebb_malloc") else stack


class Profile:
    def __init__(self, source: Path | bytes) -> None:
        top = Message(gzip.decompress(source if isinstance(source, bytes) else source.read_bytes()))
        strings = [blob.decode(errors="surrogateescape") for blob in top.blobs[6]]
        assert strings[0] == ""
        assert [strings[kind.number(1)] for kind in top.children(1)] == COLUMNS
        mappings, functions = top.by_id(3), top.by_id(5)

        def frame(location: Message) -> Frame:
            name = "".join(strings[functions[line.number(1)].number(2)]
                           for line in location.children(4))
            if location.number(2) == 0:
                return Frame(name, "", "", 0)
            mapping, address = mappings[location.number(2)], location.number(3)
            assert mapping.number(2) <= address < mapping.number(3)
            return Frame(name, strings[mapping.number(5)], strings[mapping.number(6)],
                         address - mapping.number(2) + mapping.number(4))

        frames = {key: frame(location) for key, location in top.by_id(4).items()}
        self.rate = top.number(12)
        self.samples = [([frames[key] for key in sample.numbers[1]], sample.numbers[2])
                        for sample in top.children(2)]
        self.labels = [{strings[label.number(1)]: strings[label.number(2)] or label.number(3)
                        for label in sample.children(3)} for sample in top.children(2)]

    def live_by(self, label: str) -> dict[str | int | None, int]:
        sums: dict[str | int | None, int] = defaultdict(int)
        for (_, values), labels in zip(self.samples, self.labels):
            sums[labels.get(label)] += values[COLUMNS.index("inuse_space")]
        return dict(sums)

    def total(self, column: str, function: str = "") -> int:
        """The sum over the stacks that pass through a function with this in its name."""
        return sum(values[COLUMNS.index(column)] for stack, values in self.samples
                   if any(function in frame.function for frame in stack))

    def stack_of(self, function: str) -> list[Frame]:
        """The first stack in which this function calls the allocator."""
        stacks = (program_frames(stack) for stack, _ in self.samples)
        return next(stack for stack in stacks if stack and function in stack[0].function)


def varint(value: int) -> bytes:
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + varint(value >> 7)


def message(*fields: tuple[int, int | bytes]) -> bytes:
    return b"".join(varint(key * 8) + varint(value) if isinstance(value, int)
                    else varint(key * 8 + 2) + varint(len(value)) + value for key, value in fields)


def encode(samples: Sequence[tuple[int, Sequence[str]]], counts: Sequence[int] = ()) -> bytes:
    """Each sample is a live block's size, and its functions from the innermost out. There is one
    such block, or as many as `counts` says. Lists are packed and the file is compressed, as pprof
    does it and the library does not."""
    strings = ["", *COLUMNS, *sorted({name for _, stack in samples for name in stack}),
               "size_up_to"]
    fields: list[tuple[int, int | bytes]] = [(12, 512 << 10)]
    fields += [(1, message((1, strings.index(column)))) for column in COLUMNS]
    for (size, stack), count in zip(samples, counts or [1] * len(samples)):
        label = message((1, len(strings) - 1), (3, 1 << (size - 1).bit_length()))
        fields.append((2, message((1, b"".join(varint(strings.index(name)) for name in stack)),
                                  (2, b"".join(map(varint, [count, count * size] * 2))),
                                  (3, label))))
    for index in range(1 + len(COLUMNS), len(strings)):
        fields += [(4, message((1, index), (4, message((1, index))))),
                   (5, message((1, index), (2, index)))]
    return gzip.compress(message(*fields, *((6, string.encode()) for string in strings)))
