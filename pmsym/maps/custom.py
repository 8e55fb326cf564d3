"""A one-dimensional map made from a plain Python function."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cloudpickle
import numba
import numpy as np
from numba.core.errors import NumbaError, UnsupportedBytecodeError

from pmsym._common import Floats, checked_parameters, checked_range
from pmsym._compat.functions import check_compiled, frozen, jitted, spread
from pmsym.maps.base import AddressedMap, is_even, trial_parameters
from pmsym.maps.branches import branch_finder
from pmsym.maps.compiled import Row
from pmsym.maps.newton import NARROWEST, WIDEST, solvers

Points = Sequence[float] | Callable[..., Any] | None
_MOST_BRANCHES = 100


class CustomMap(AddressedMap):
    """Your own map, with one symbol for each stretch between its turning points and jumps.

    The function is called inside the domain only. Where noise carries an orbit outside, the map
    goes on along its tangent. Any global that it reads keeps the value that it has now.

    Make a map once and reuse it. Each one compiles, into megabytes that numba never frees.

    Parameters
    ----------
    function
        ``function(*parameters, y)`` on plain numbers, written with arithmetic, ``if``, and the
        functions of `math` or NumPy.
    parameters
        Each parameter's name and range, in the order of the function's arguments.
    domain
        The interval that the map sends into itself.
    turning_points, jumps
        Where the map turns, and where it jumps: numbers, or a function of the parameters that gives
        them. If neither is given, both are found by a scan. A map may have none.
    name
        What reports call the map; by default the function's name.

    Examples
    --------
    >>> import math
    >>> def sine(r, y):
    ...     return r * math.sin(math.pi * y)
    >>> pmsym.CustomMap(sine, {"r": (0, 1)}, domain=(0, 1)).turning_points
    (0.5,)
    """

    symbolic = False
    cacheable = False

    def __init__(
        self,
        function: Callable[..., float],
        parameters: Mapping[str, tuple[float, float]],
        domain: tuple[float, float],
        turning_points: Points = None,
        name: str | None = None,
        *,
        jumps: Points = None,
    ) -> None:
        self.function = frozen(function)
        self.name = name or getattr(function, "__name__", "custom").strip("<>")
        self.parameters = checked_parameters(parameters)
        self.domain = checked_range("The domain", domain)
        given = [points for points in (turning_points, jumps) if points is not None]
        self._rules = [frozen(points) for points in given if callable(points)]
        self._listed = [float(x) for p in given if not callable(p) for x in np.atleast_1d(p)]
        self._scanned = not given
        try:
            self._check_compiled()
            self._place_branches()
            self.compiled  # noqa: B018 (compiles, so that a bad function is refused at once)
        except (NumbaError, UnsupportedBytecodeError, TypeError) as error:
            names = ", ".join(self.parameters)
            raise ValueError(
                f"The function {self.name} cannot be compiled. It must take the numbers "
                f"({names}, y) and return one number, using only arithmetic, if, and functions of "
                "math or NumPy; not SciPy or your other functions. The same goes for a function of "
                f"({names}) that gives turning points or jumps."
            ) from error
        self._check_branches()
        self.even = is_even(self)
        self.affine = self._is_affine()

    @property
    def limits(self) -> tuple[float, float]:
        return self.domain[0] - 6 * self.scale, self.domain[1] + 6 * self.scale

    def _check_compiled(self) -> None:
        thetas = trial_parameters(self.bounds).tolist()
        states = np.linspace(*self.domain, 43)[1:-1].tolist()
        trials = [(*theta, y) for theta in thetas[::3] for y in states]
        check_compiled(self.name, self.function, trials)
        for rule in self._rules:
            check_compiled(f"for {self.name}'s branches", rule, thetas)

    def _place_branches(self) -> None:
        """Settle the number of branches, whether their ends move, and whether the map jumps."""
        thetas, found = trial_parameters(self.bounds), []
        for theta in thetas:
            if self._scanned:
                out = np.empty(_MOST_BRANCHES)
                found.append(out[: self._jitted[1](theta, out)])
                continue
            ruled = [float(x) for rule in self._rules for x in np.atleast_1d(rule(*theta.tolist()))]
            found.append(np.sort([*self._listed, *ruled]))
        typical = max(found[len(found) // 2 :] + found, key=len)
        self.moving = any(
            len(points) != len(typical) or np.abs(points - typical).max(initial=0) > tolerance
            for points in found
            for tolerance in [1e-6 * self.scale * self._scanned]
        )
        if self._scanned:
            # A round top can be placed only to about 1e-8, so a round number nearby is the truth.
            tidy = np.round(typical, 5 - math.ceil(math.log10(self.scale)))
            typical = np.where(np.abs(tidy - typical) < 1e-7 * self.scale, tidy + 0.0, typical)
        elif self.moving:
            margin = 1e-9 * self.scale
            typical = np.clip(typical, self.domain[0] + margin, self.domain[1] - margin)
        ends = [self.domain[0], *typical, self.domain[1]]
        if len(typical) >= _MOST_BRANCHES or not (self.moving or np.all(np.diff(ends) > 0)):
            raise ValueError(
                f"turning_points and jumps must be under {_MOST_BRANCHES} different points inside "
                f"{self.domain}, not {typical.tolist()[:10]}."
            )
        self.turning_points = tuple(typical.tolist())
        inside, step = self._jitted[0], 1e-12 * self.scale
        self._jumps = any(
            abs(inside(theta, y + step) - inside(theta, y - step)) > 1e-4 * self.scale
            for theta, points in zip(thetas, found, strict=True)
            for y in points
            if self.domain[0] < y - step and y + step < self.domain[1]
        )

    def _check_branches(self) -> None:
        # Points crowd towards each end, to catch a turning point that is only nearly right.
        near = np.geomspace(1e-6, 0.5, 120)
        fractions = np.unique([*near, *(1 - near), *np.linspace(0, 1, 201)])
        fractions = fractions[1:-1] if self._jumps else fractions
        for theta in trial_parameters(self.bounds):
            where = ", ".join(f"{k} = {v:.4g}" for k, v in zip(self.parameters, theta, strict=True))
            inner = np.clip(self.turning_points_at(theta), *self.domain)
            ends = np.unique([*self.domain, *inner])
            for lower, upper in zip(ends, ends[1:], strict=False):
                y = lower + fractions * (upper - lower)
                values = self.values(theta, y)
                if not np.isfinite(values).all():
                    raise ValueError(
                        f"The function {self.name} is not finite at y = "
                        f"{y[~np.isfinite(values)][0]:.6g} for {where}. Narrow the domain."
                    )
                against = np.diff(values) * np.sign(values[-1] - values[0]) < -1e-14 * self.scale
                if against.any() or (values[-1] == values[0] and np.ptp(values)):
                    raise ValueError(
                        f"The function {self.name} is not monotone between {lower:g} and "
                        f"{upper:g} for {where}: it runs the other way near y = "
                        f"{y[against.argmax()]:.6g}. Leave turning_points out to have them found, "
                        "or give each turning point and jump in full precision."
                    )

    def _is_affine(self) -> bool:
        y, thetas = np.linspace(*self.domain, 33), trial_parameters(self.bounds)
        bends = [
            self.values(a, y) + self.values(b, y) - 2 * self.values((a + b) / 2, y)
            for a, b in zip(thetas, thetas[1:], strict=False)
        ]
        return bool(np.abs(bends).max() < 1e-12 * self.scale)

    def __call__(self, theta: Any, y: Any) -> Any:
        if self.domain[0] <= y <= self.domain[1]:
            return float(self.function(*theta, y))
        return float(self.values(theta, np.array([y]))[0])

    @property
    def arguments(self) -> None:
        return None

    @functools.cached_property
    def _jitted(self) -> tuple[Any, Any]:
        """The function as ``inside(row, y)``, and the finder of its branches."""
        function, count = jitted(self.function), len(self.parameters)
        arguments = spread(count)

        @numba.njit(error_model="numpy")
        def inside(row: Row, y: float) -> float:
            return function(*arguments(row), y) * 1.0

        return inside, branch_finder(inside, *self.domain)

    def functions(self) -> Mapping[str, Callable[..., Any]]:
        inside = self._jitted[0]
        first, branches = len(self.parameters), len(self.turning_points) + 1
        lower, upper = self.domain
        widest, narrowest = WIDEST * self.scale, NARROWEST * self.scale
        # Rounding can put the end of a branch on the far side of its jump.
        margin = 2e-15 * max(abs(lower), abs(upper)) * self._jumps

        @numba.njit(error_model="numpy")
        def ends_of(row: Row, y: float, branch: int) -> tuple[float, float]:
            if branch < 0:
                branch = 0
                for j in range(1, branches):
                    branch += min(y, upper - margin) >= row[first + j]
            left, right = row[first + branch], row[first + branch + 1]
            return max(left, lower) + margin, min(right, upper) - margin

        @numba.njit(error_model="numpy")
        def derivative(row: Row, y: float) -> float:
            # The differences stay on one branch, since the map may have a kink where it turns.
            floor, ceiling = ends_of(row, y, -1)
            y = min(max(y, floor), ceiling)
            left, right = y - floor, ceiling - y
            h = min(widest, max(narrowest, 1e-3 * min(left, right)))
            if min(left, right) >= h:
                return (inside(row, y + h) - inside(row, y - h)) / (2 * h)
            h = h if left < right else -h
            return (4 * inside(row, y + h) - 3 * inside(row, y) - inside(row, y + 2 * h)) / (2 * h)

        def value(row: Row, y: float, branch: int) -> float:
            end = within = min(max(y, lower), upper)
            if margin:
                floor, ceiling = ends_of(row, y, branch)
                within = min(max(y, floor), ceiling)
            return inside(row, within) + (derivative(row, end) * (y - end) if y != end else 0.0)

        roles = {
            "value": value,
            "slope": lambda row, y, branch: derivative(row, y),
            **solvers(inside, self.domain, first, branches),
        }
        return {**roles, "prepare": self._mover()} if self.moving else roles

    def _mover(self) -> Callable[..., float]:
        """Give the function that writes the branches' ends at a θ. Missing ones are empty."""
        first, branches = len(self.parameters), len(self.turning_points) + 1
        (lower, upper) = self.domain
        find = self._jitted[1] if self._scanned else _ruled(self._rules, self._listed, first)

        def prepare(row: Row, y: float, branch: int) -> float:
            ends = numba.carray(row, first + branches + 1)[first:]
            count = find(row, ends[1:branches])
            for j in range(1, branches):
                ends[j] = ends[branches] if j > count or ends[j] >= upper else ends[j]
                ends[j] = ends[0] if ends[j] <= lower else ends[j]
                while j > 1 and ends[j] < ends[j - 1]:
                    ends[j], ends[j - 1], j = ends[j - 1], ends[j], j - 1
            for j in range((branches + 1) * (count >= branches)):
                ends[j] = math.nan
            return 0.0

        return prepare

    def __reduce__(self) -> tuple[Any, ...]:
        state = {key: item for key, item in self.__getstate__().items() if key != "_jitted"}
        return _restore, (cloudpickle.dumps(state),)


@functools.lru_cache(maxsize=64)
def _restore(pickled: bytes) -> CustomMap:
    """Unpickle a map once in a process, since each copy would compile again."""
    map = object.__new__(CustomMap)
    vars(map).update(cloudpickle.loads(pickled))
    return map


def _ruled(rules: list[Any], listed: list[float], count: int) -> Any:
    """Compile ``find(row, out)`` from one or two functions of the parameters, and fixed points."""
    one, other = (jitted(rule) for rule in (rules[0], rules[-1]))
    arguments, fixed, both = spread(count), np.array(listed, dtype=float), len(rules) > 1

    @numba.njit(error_model="numpy")
    def find(row: Row, out: Floats) -> int:
        size = 0
        for y in np.asarray(one(*arguments(row))).ravel():
            out[min(size, len(out) - 1)], size = y, size + 1
        if both:
            for y in np.asarray(other(*arguments(row))).ravel():
                out[min(size, len(out) - 1)], size = y, size + 1
        for y in fixed:
            out[min(size, len(out) - 1)], size = y, size + 1
        return size

    return find
