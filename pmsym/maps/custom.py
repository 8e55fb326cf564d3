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
from pmsym.maps.newton import MAX_STEP, MIN_STEP, halley_solvers

Points = Sequence[float] | Callable[..., Any] | None
_MOST_BRANCHES = 100


class CustomMap(AddressedMap):
    """Your own map, with one symbol for each interval between its turning points and jumps.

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
        # The branches' inner ends come from functions of θ, from fixed points, or else from a scan.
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
        """Refuse a function whose compiled values differ from its values in Python."""
        thetas = trial_parameters(self.bounds).tolist()
        states = np.linspace(*self.domain, 43)[1:-1].tolist()
        trials = [(*theta, y) for theta in thetas[::3] for y in states]
        check_compiled(self.name, self.function, trials)
        for rule in self._rules:
            check_compiled(f"for {self.name}'s branches", rule, thetas)

    def _breakpoints_at(self, theta: Floats) -> Floats:
        """The turning points and jumps at one θ, in order."""
        if self._scanned:
            out = np.empty(_MOST_BRANCHES)
            _, find_breakpoints = self._jitted
            return out[: find_breakpoints(theta, out)]
        computed = [float(x) for rule in self._rules for x in np.atleast_1d(rule(*theta.tolist()))]
        return np.sort([*self._listed, *computed])

    def _place_branches(self) -> None:
        """Settle the number of branches, whether their ends move, and whether the map jumps."""
        thetas = trial_parameters(self.bounds)
        trials = [self._breakpoints_at(theta) for theta in thetas]
        # Of the trials with the most breakpoints, the first from the middle on counts as typical.
        typical = max(trials[len(trials) // 2 :] + trials, key=len)
        tolerance = 1e-6 * self.scale if self._scanned else 0.0
        self.moving = any(
            len(points) != len(typical) or np.abs(points - typical).max(initial=0) > tolerance
            for points in trials
        )
        if self._scanned:
            # A smooth extremum is located only to about 1e-8, so a round number nearby wins.
            rounded = np.round(typical, 5 - math.ceil(math.log10(self.scale))) + 0.0  # Not −0.
            typical = np.where(np.abs(rounded - typical) < 1e-7 * self.scale, rounded, typical)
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
        inside, _ = self._jitted
        step = 1e-12 * self.scale
        self._jumps = any(
            abs(inside(theta, y + step) - inside(theta, y - step)) > 1e-4 * self.scale
            for theta, points in zip(thetas, trials, strict=True)
            for y in points
            if self.domain[0] < y - step and y + step < self.domain[1]
        )

    def _check_branches(self) -> None:
        """Refuse a function that is not finite and monotone on each branch."""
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
                reverses = np.diff(values) * np.sign(values[-1] - values[0]) < -1e-14 * self.scale
                if reverses.any() or (values[-1] == values[0] and np.ptp(values)):
                    raise ValueError(
                        f"The function {self.name} is not monotone between {lower:g} and "
                        f"{upper:g} for {where}: it runs the other way near y = "
                        f"{y[reverses.argmax()]:.6g}. Leave turning_points out to have them found, "
                        "or give each turning point and jump in full precision."
                    )

    def _is_affine(self) -> bool:
        """Whether the second differences in θ vanish."""
        y = np.linspace(*self.domain, 33)
        thetas = trial_parameters(self.bounds)
        differences = [
            self.values(a, y) + self.values(b, y) - 2 * self.values((a + b) / 2, y)
            for a, b in zip(thetas, thetas[1:], strict=False)
        ]
        return bool(np.abs(differences).max() < 1e-12 * self.scale)

    def __call__(self, theta: Any, y: Any) -> Any:
        if self.domain[0] <= y <= self.domain[1]:
            return float(self.function(*theta, y))
        return float(self.values(theta, np.array([y]))[0])

    @property
    def arguments(self) -> None:
        return None

    @functools.cached_property
    def _jitted(self) -> tuple[Any, Any]:
        """The function as ``inside(row, y)``, valid in the domain, and its `branch_finder`."""
        function = jitted(self.function)
        arguments = spread(len(self.parameters))

        @numba.njit(error_model="numpy")
        def inside(row: Row, y: float) -> float:
            return function(*arguments(row), y) * 1.0

        return inside, branch_finder(inside, *self.domain)

    def functions(self) -> Mapping[str, Callable[..., Any]]:
        inside, _ = self._jitted
        ends_offset = len(self.parameters)
        branches = len(self.turning_points) + 1
        lower, upper = self.domain
        max_step, min_step = MAX_STEP * self.scale, MIN_STEP * self.scale
        # Rounding can put the end of a branch on the far side of its jump.
        margin = 2e-15 * max(abs(lower), abs(upper)) if self._jumps else 0.0

        @numba.njit(error_model="numpy")
        def ends_of(row: Row, y: float, branch: int) -> tuple[float, float]:
            """The part of a branch inside the domain. A `branch` of −1 means that of `y`."""
            if branch < 0:
                branch = 0
                for j in range(1, branches):
                    branch += min(y, upper - margin) >= row[ends_offset + j]
            left, right = row[ends_offset + branch], row[ends_offset + branch + 1]
            return max(left, lower) + margin, min(right, upper) - margin

        @numba.njit(error_model="numpy")
        def derivative(row: Row, y: float) -> float:
            """A finite difference of second order: central, or one-sided at a branch's end."""
            # The differences stay on one branch, since the map may have a kink where it turns.
            left, right = ends_of(row, y, -1)
            y = min(max(y, left), right)
            to_left, to_right = y - left, right - y
            h = min(max_step, max(min_step, 1e-3 * min(to_left, to_right)))
            if min(to_left, to_right) >= h:
                return (inside(row, y + h) - inside(row, y - h)) / (2 * h)
            h = h if to_left < to_right else -h
            return (4 * inside(row, y + h) - 3 * inside(row, y) - inside(row, y + 2 * h)) / (2 * h)

        def value(row: Row, y: float, branch: int) -> float:
            """The function, extrapolated linearly beyond the domain."""
            end = within = min(max(y, lower), upper)
            if margin:
                left, right = ends_of(row, y, branch)
                within = min(max(y, left), right)
            return inside(row, within) + (derivative(row, end) * (y - end) if y != end else 0.0)

        roles = {
            "value": value,
            "slope": lambda row, y, branch: derivative(row, y),
            **halley_solvers(inside, self.domain, ends_offset, branches),
        }
        return {**roles, "prepare": self._make_prepare()} if self.moving else roles

    def _make_prepare(self) -> Callable[..., float]:
        """Build `Addressed.prepare`, which writes the branches' ends at a θ.

        Where θ gives too few branches, the missing ones are empty. Too many make every end NaN.
        """
        n_parameters = len(self.parameters)
        branches = len(self.turning_points) + 1
        lower, upper = self.domain
        if self._scanned:
            _, find = self._jitted
        else:
            find = _finder_from_rules(self._rules, self._listed, n_parameters)

        def prepare(row: Row, y: float, branch: int) -> float:
            ends = numba.carray(row, n_parameters + branches + 1)[n_parameters:]
            count = find(row, ends[1:branches])
            for j in range(1, branches):
                ends[j] = ends[branches] if j > count or ends[j] >= upper else ends[j]
                ends[j] = ends[0] if ends[j] <= lower else ends[j]
                while j > 1 and ends[j] < ends[j - 1]:  # Insertion sort.
                    ends[j], ends[j - 1] = ends[j - 1], ends[j]
                    j -= 1
            if count >= branches:
                for j in range(branches + 1):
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


def _finder_from_rules(rules: list[Any], listed: list[float], n_parameters: int) -> Any:
    """Compile ``find(row, out)``, as in `branch_finder`, from one or two rules and fixed points."""
    first_rule, last_rule = jitted(rules[0]), jitted(rules[-1])
    two_rules = len(rules) > 1
    arguments = spread(n_parameters)
    fixed = np.array(listed, dtype=float)

    @numba.njit(error_model="numpy")
    def find(row: Row, out: Floats) -> int:
        count = 0
        for y in np.asarray(first_rule(*arguments(row))).ravel():
            out[min(count, len(out) - 1)] = y
            count += 1
        if two_rules:
            for y in np.asarray(last_rule(*arguments(row))).ravel():
                out[min(count, len(out) - 1)] = y
                count += 1
        for y in fixed:
            out[min(count, len(out) - 1)] = y
            count += 1
        return count

    return find
