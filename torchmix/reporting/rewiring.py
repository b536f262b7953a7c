"""What a fault of the antennas' wiring does to a result."""

import math
from dataclasses import replace
from itertools import pairwise
from statistics import fmean

from torchmix.results.result import Result
from torchmix.results.target import Target


def share_a_doppler(result: Result) -> bool:
    """Whether any targets do. A miswired channel splits one echo into several directions."""
    targets = sorted(result.targets, key=lambda target: target.doppler)
    return any(b.doppler - a.doppler < 3 * (a.doppler_std + b.doppler_std) for a, b in pairwise(targets))


def as_suspects(result: Result, reason: str) -> Result:
    doubted = tuple(replace(target, reason=reason) for target in result.targets)
    return replace(result, targets=(), suspects=doubted + result.suspects)


def with_rivals(results: list[Result]) -> Result:
    """Of those under wirings that fit equally well, the one nearest broadside, with the others' places as aliases."""
    best, *rivals = sorted(results, key=lambda x: fmean([abs(target.angle) for target in x.targets] or [math.inf]))

    def with_aliases(target: Target) -> Target:
        def distance(other: Target) -> float:
            in_range = abs((other.range_m or 0) - (target.range_m or 0)) / (target.range_std_m or 1)
            return in_range + abs(other.power_db - target.power_db)

        others = [min(rival.targets, key=distance) for rival in rivals if rival.targets]
        return replace(
            target,
            aliases=(*target.aliases, *((other.angle, other.doppler) for other in others)),
            elevation_aliases=(*target.elevation_aliases, *(x.elevation for x in others if x.elevation is not None)),
        )

    return replace(best, targets=tuple(map(with_aliases, best.targets)))
