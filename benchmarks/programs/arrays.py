"""A load for NumPy: expressions whose temporaries have several MiB, a sort and a stencil.

Usage: arrays.py SCALE
"""

import importlib
import sys

ROUNDS = 8
SIDE = 1_200


def main() -> None:
    numpy = importlib.import_module("numpy")  # by name, so that the type check needs no NumPy
    side = 4 + int(SIDE * float(sys.argv[1]) ** 0.5)
    field = numpy.random.default_rng(1).random((side, side))
    for _ in range(ROUNDS):
        padded = numpy.pad(field, 1, mode="edge")
        field = (padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]) / 4
        spread = numpy.sqrt((field - field.mean(axis=0)) ** 2 + 1)
        bright = numpy.sort(field[field * spread > 0.55])
        print(bright.size, f"{numpy.concatenate([bright, spread.ravel()]).cumsum()[-1]:.3f}")


if __name__ == "__main__":
    main()
