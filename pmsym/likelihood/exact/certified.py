"""The admissible range to any number of digits, proved in ball arithmetic.

The cell of the last symbol is pulled back with every end rounded outwards, so an interval that
comes up empty proves that the symbols have likelihood zero at that θ. Kneading sequences are
monotone in θ, so no exact orbit spells them at any θ beyond it.
"""

import threading
from decimal import Decimal

from flint import arb, ctx, fmpq

from pmsym._common import whole_number
from pmsym.likelihood.exact import ExactLikelihood
from pmsym.system import System

#: The most decimals that are proved. The time grows faster than their number.
MOST_DIGITS = 300
#: python-flint has one precision for all threads.
_PRECISION_LOCK = threading.Lock()


def certified_ends(likelihood: ExactLikelihood, digits: int) -> tuple[Decimal, Decimal]:
    """Give the admissible range, rounded outwards to `digits` decimals."""
    system, symbols = likelihood.system, likelihood.symbols.tolist()
    if (digits := whole_number("digits", digits, 1)) > MOST_DIGITS:
        raise ValueError(
            f"digits can be at most {MOST_DIGITS}, not {digits:,}. Ask for fewer; float64 holds 16."
        )
    unit = 10**digits
    if not provable(system):
        raise ValueError(
            "Certified bounds rest on the monotonicity of kneading sequences, which pmsym uses for "
            "the quadratic and logistic maps cut at their turning point. Leave digits out."
        )
    least, greatest = (round(end) * unit for end in system.map.bounds[:, 0])
    full = round(system.map.full_shift or 0) * unit
    other = least + greatest - full
    with _PRECISION_LOCK:
        before, ctx.prec = ctx.prec, 8 * digits + 128
        try:
            edge = _first_excluded(system, symbols, full, other, unit)
        finally:
            ctx.prec = before
    lower, upper = sorted([full, edge])
    return Decimal(f"{lower}e-{digits}"), Decimal(f"{upper}e-{digits}")


def provable(system: System) -> bool:
    """Tell whether `certified_ends` serves this system."""
    return system.map.full_shift is not None and system.alphabet == 2


def _first_excluded(system: System, symbols: list[int], full: int, outside: int, unit: int) -> int:
    """Find the multiple of 1/unit nearest to `full` that is proved inadmissible.

    A stretch of the symbols that excludes a θ excludes it for all of them. So the search runs on
    the short stretch that binds, and the whole sequence is only asked whether another binds more.
    """
    inwards, length = (1 if full > outside else -1), 64
    while outside + inwards != full:
        site = _dead_end(system, symbols, 0, fmpq(outside + inwards, unit))
        if site is None:
            break
        stretch, inside = symbols[: site + length], full
        while _dead_end(system, stretch, site, fmpq(outside + inwards, unit)) is None:
            length *= 2
            stretch = symbols[: site + length]
        outside += inwards
        while abs(outside - inside) > 1:
            middle = (outside + inside) // 2
            if _dead_end(system, stretch, site, fmpq(middle, unit)) is None:
                inside = middle
            else:
                outside = middle
        length += length // 2
    return outside


def _dead_end(system: System, symbols: list[int], first: int, theta: fmpq) -> int | None:
    """Pull back as far as site `first`, and give the site at which nothing is left, if any."""
    map, ball = system.map, arb(theta)
    centre, far = arb(map.turning_points[0]), arb(100)
    lower, upper = (centre, far) if symbols[-1] else (-far, centre)
    for site in range(len(symbols) - 1, first - 1, -1):
        outer, inner = map.squared_offset(ball, lower), map.squared_offset(ball, upper)
        # At exactly zero only the turning point is left, and one point has no probability.
        if outer <= 0:
            return site
        outer, inner = outer.upper().sqrt(), inner.lower().max(0).lower().sqrt()
        if symbols[site - 1] if site else system.first_symbol != 0:
            lower, upper = (centre + inner).lower(), (centre + outer).upper()
        else:
            lower, upper = (centre - outer).lower(), (centre - inner).upper()
    return 0 if first == 0 and (lower > map.domain[1] or upper < map.domain[0]) else None
