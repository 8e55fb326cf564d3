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
    """The admissible range, rounded outwards to `digits` decimals."""
    system = likelihood.system
    symbols = likelihood.symbols.tolist()
    if (digits := whole_number("digits", digits, 1)) > MOST_DIGITS:
        raise ValueError(
            f"digits can be at most {MOST_DIGITS}, not {digits:,}. Ask for fewer; float64 holds 16."
        )
    if not provable(system):
        raise ValueError(
            "Certified bounds rest on the monotonicity of kneading sequences, which pmsym uses for "
            "the quadratic and logistic maps cut at their turning point. Leave digits out."
        )
    # Each θ is held exactly, as its numerator over this denominator.
    denominator = 10**digits
    least, greatest = (round(end) * denominator for end in system.map.bounds[:, 0])
    full_shift = round(system.map.full_shift or 0) * denominator
    far_end = least + greatest - full_shift
    with _PRECISION_LOCK:
        old_precision = ctx.prec
        ctx.prec = 8 * digits + 128
        try:
            edge = _first_excluded(system, symbols, full_shift, far_end, denominator)
        finally:
            ctx.prec = old_precision
    lower, upper = sorted([full_shift, edge])
    return Decimal(f"{lower}e-{digits}"), Decimal(f"{upper}e-{digits}")


def provable(system: System) -> bool:
    """Whether `certified_ends` serves this system."""
    return system.map.full_shift is not None and system.alphabet == 2


def _first_excluded(
    system: System, symbols: list[int], full_shift: int, outside: int, denominator: int
) -> int:
    """The numerator of the θ nearest to `full_shift` that is proved inadmissible, by bisection.

    A subword of the symbols that excludes a θ excludes it for all of them. So the bisection runs on
    the short subword that binds, and the whole sequence is only asked whether another binds more.
    """

    def empty_at(word: list[int], first: int, numerator: int) -> int | None:
        return _empty_site(system, word, first, fmpq(numerator, denominator))

    inwards = 1 if full_shift > outside else -1
    length = 64
    while outside + inwards != full_shift:
        site = empty_at(symbols, 0, outside + inwards)
        if site is None:
            break
        while empty_at(symbols[: site + length], site, outside + inwards) is None:
            length *= 2
        word = symbols[: site + length]
        outside += inwards
        inside = full_shift
        while abs(outside - inside) > 1:
            middle = (outside + inside) // 2
            if empty_at(word, site, middle) is None:
                inside = middle
            else:
                outside = middle
        length += length // 2
    return outside


def _empty_site(system: System, symbols: list[int], first: int, theta: fmpq) -> int | None:
    """The site at which the interval becomes empty when pulled back to site `first`, or None."""
    map = system.map
    ball = arb(theta)
    centre = arb(map.turning_points[0])
    far = arb(100)
    lower, upper = (centre, far) if symbols[-1] else (-far, centre)
    for site in range(len(symbols) - 1, first - 1, -1):
        outer, inner = map.squared_offset(ball, lower), map.squared_offset(ball, upper)
        # At exactly zero only the turning point is left, and one point has no probability.
        if outer <= 0:
            return site
        outer, inner = outer.upper().sqrt(), inner.lower().max(0).lower().sqrt()
        on_right = symbols[site - 1] if site else system.first_symbol != 0
        if on_right:
            lower, upper = (centre + inner).lower(), (centre + outer).upper()
        else:
            lower, upper = (centre - outer).lower(), (centre - inner).upper()
    return 0 if first == 0 and (lower > map.domain[1] or upper < map.domain[0]) else None
