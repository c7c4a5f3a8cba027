"""The files that the real programs read. They are generated from a seed, once for each scale."""

import hashlib
import json
import random
import shutil
import string
from collections.abc import Callable, Iterator
from pathlib import Path

from .processes import run

Lines = Callable[[random.Random, float], Iterator[str]]

VOCABULARY = 20_000


def some(count: int, scale: float) -> range:
    return range(max(10, int(count * scale)))


def vocabulary(chance: random.Random) -> list[str]:
    return ["".join(chance.choices(string.ascii_lowercase, k=chance.randint(2, 10)))
            for _ in range(VOCABULARY)]


def log(lines: int) -> Lines:
    def generate(chance: random.Random, scale: float) -> Iterator[str]:
        words = vocabulary(chance)
        for _ in some(lines, scale):
            yield f"{chance.getrandbits(32):08x} " + " ".join(chance.choices(words, k=4))

    return generate


def records(chance: random.Random, scale: float) -> Iterator[str]:
    words = vocabulary(chance)
    yield json.dumps([{"id": number, "team": chance.choice(words[:500]),
                       "tags": chance.choices(words, k=chance.randint(1, 6)),
                       "place": {"x": chance.randrange(1000), "y": chance.randrange(1000)}}
                      for number in some(35_000, scale)])


def document(chance: random.Random, scale: float) -> Iterator[str]:
    words = vocabulary(chance)
    yield "<shelf>"
    for number in some(110_000, scale):
        title = " ".join(chance.choices(words, k=chance.randint(2, 12)))
        yield (f'<book id="b{number}" year="{chance.randrange(1900, 2000)}"><title>{title}</title>'
               f"<by>{chance.choice(words)}</by></book>")
    yield "</shelf>"


def assembly(chance: random.Random, scale: float) -> Iterator[str]:
    """A section for each table, as -fdata-sections makes them. It suits any 64-bit processor."""
    words = vocabulary(chance)
    names = [f"{chance.choice(words)}_{chance.choice(words)}_{number}"
             for number in some(30_000, scale)]
    for name in names:
        yield f'.section .data.{name},"aw"\n.balign 8\n.globl {name}\n{name}:'
        yield ".quad " + ", ".join(chance.choices(names, k=6))


def functions(chance: random.Random, scale: float) -> Iterator[str]:
    yield "int f0(int *a, int n);"
    for number in some(70, scale):
        first, second, third = (chance.randrange(2, 50) for _ in range(3))
        yield (f"int f{number + 1}(int *a, int n) {{ int s = {first};\n"
               f"  for (int i = 0; i < n; i++) s += a[i] > {second} ? a[i] * {third} : i;\n"
               f"  while (n-- > {first}) if (a[n] % {third} == 0) s ^= f0(a + n, s);\n"
               "  return s; }")


def circuit(chance: random.Random, scale: float) -> Iterator[str]:
    """Wide arithmetic that becomes many clauses, and is easy to satisfy."""
    steps = some(16, scale)
    for number in range(len(steps) + 1):
        yield f"(declare-const x{number} (_ BitVec 32))"
    for number in steps:
        yield (f"(assert (bvule (bvmul x{number} x{number + 1}) "
               f"(bvadd x{chance.randrange(len(steps))} (_ bv{chance.getrandbits(31)} 32))))")
    yield "(check-sat)"


def commands(chance: random.Random, scale: float) -> Iterator[str]:
    """In Redis's protocol, whose lines end with a carriage return."""
    value, keys = "v" * 200, some(100_000, scale)
    for form in ("SET key:{} VALUE", "GET key:{}", "LPUSH list VALUE", "LPOP list",
                 "SADD set member:{}", "HSET hash {} VALUE"):
        for _ in keys:
            words = form.format(chance.choice(keys)).replace("VALUE", value).split()
            yield f"*{len(words)}\r" + "".join(f"\n${len(word)}\r\n{word}\r" for word in words)


TEXTS: dict[str, Lines] = {
    "long.log": log(1_200_000), "medium.log": log(250_000), "short.log": log(35_000),
    "records.json": records, "shelf.xml": document, "tables.s": assembly, "functions.c": functions,
    "circuit.smt2": circuit, "commands.resp": commands,
}


class Inputs:
    def __init__(self, build_dir: Path, scale: float) -> None:
        # Named for this file's contents, so that no input outlives its generator.
        version = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:8]
        self.folder = build_dir / "inputs" / f"{version}-{scale}"
        self.scale = scale

    def made(self, name: str, make: Callable[[Path], object]) -> Path:
        """A file or folder gets its name only when it is whole."""
        path, draft = self.folder / name, self.folder / f"draft-{name}"
        if not path.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            shutil.rmtree(draft, ignore_errors=True)
            make(draft)
            draft.rename(path)
        return path

    def __getitem__(self, name: str) -> Path:
        """One of TEXTS, or the object file of one that is assembly."""
        if name.endswith(".o"):
            return self.made(name, lambda draft: run(
                ["as", "-o", str(draft), str(self[name.removesuffix(".o") + ".s"])], {}))
        return self.made(name, lambda draft: draft.write_text(
            "".join(f"{line}\n" for line in TEXTS[name](random.Random(1), self.scale))))
