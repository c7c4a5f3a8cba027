"""Ratios with 95% intervals, by Student's t on their logarithms."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from scipy.special import stdtrit  # type: ignore[import]


@dataclass(frozen=True)
class Ratio:
    value: float
    error: float  # the standard error of its logarithm
    freedom: float  # 0 if it rests on one sample, and so has no interval

    def reach(self) -> float:
        """Half the interval's width, in logarithms."""
        return float(stdtrit(self.freedom, 0.975)) * self.error if self.freedom else math.inf

    def may_be(self, value: float) -> bool:
        return abs(math.log(self.value / value)) <= self.reach()

    def above(self, limit: float) -> bool:
        return self.value > limit and not self.may_be(limit)

    def show(self, digits: int = 2) -> str:
        if not self.freedom:
            return f"{self.value:.{digits}f}"
        factor = math.exp(self.reach())
        return (f"{self.value:.{digits}f} "
                f"({self.value / factor:.{digits}f}–{self.value * factor:.{digits}f})")


def mean_of_samples(values: Sequence[float]) -> Ratio:
    """The geometric mean of independent samples of one quantity."""
    logs = [math.log(value) for value in values]
    error = statistics.stdev(logs) / math.sqrt(len(logs)) if len(logs) > 1 else 0
    return Ratio(math.exp(statistics.fmean(logs)), error, len(logs) - 1)


def product(factors: Sequence[Ratio], power: float = 1) -> Ratio:
    """Of independent ratios, with Satterthwaite's degrees of freedom."""
    value = math.exp(power * sum(math.log(each.value) for each in factors))
    if not all(each.freedom for each in factors):
        return Ratio(value, 0, 0)
    variance = sum(each.error**2 for each in factors)
    doubt = sum(each.error**4 / each.freedom for each in factors)
    return Ratio(value, power * math.sqrt(variance), variance**2 / doubt if doubt else 1)


def quotient(over: Ratio, under: Ratio) -> Ratio:
    return product([over, Ratio(1 / under.value, under.error, under.freedom)])


def mean_of_cases(ratios: Sequence[Ratio]) -> Ratio:
    """The geometric mean. Its interval is for these very cases, not for others like them."""
    return product(ratios, 1 / len(ratios))
