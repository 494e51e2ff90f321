"""Exact lasso solutions (Tibshirani 1996).

For a diagonal G that is soft thresholding, as in the paper's appendix on the Gaussian sequence
model. Otherwise it is a homotopy (Osborne, Presnell and Turlach 2000). A path is yielded in pieces,
one solution to a row, so that tuning can stop it early.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.linalg.lapack import dpotrf, dpotrs

from manyarms.estimation.numerics.arrays import Floats, divide
from manyarms.estimation.sparse.risk import SINGULAR, Risk

FAR = 1e9  # stands in for infinity along a direction in which the risk falls for ever
MOST_GUESSES = 12  # of the signs, before the homotopy takes over; both give the same solution
LEAST_OWN = 1e-6  # of a column's variance; with less, only the homotopy is safe


@dataclass(frozen=True)
class _Knot:
    penalty: float
    effects: Floats


def penalised_path(risk: Risk, penalties: Floats, scale: Floats) -> Iterator[Floats]:
    """Minimise R(beta) + 2 penalty sum_j scale_j |beta_j|, for falling penalties."""
    if risk.is_diagonal:
        yield _soft_threshold(risk, penalties, scale)
        return
    effects: Floats = np.zeros(len(scale))
    for done, penalty in enumerate(penalties):
        if (solved := _leap(risk, penalty * scale, effects)) is None:
            knots = _homotopy(risk, scale)
            yield from _interpolate(knots, -penalties[done:], lambda knot: -knot.penalty)
            return
        yield (effects := solved)[None]


def constrained_path(risk: Risk, bounds: Floats) -> Iterator[Floats]:
    """Minimise R(beta) subject to |beta|_1 <= bound, for rising bounds."""
    ones = np.ones(len(risk.linear))
    if not risk.is_diagonal:
        knots = _homotopy(risk, ones)
        yield from _interpolate(knots, bounds, lambda knot: np.abs(knot.effects).sum())
        return
    # The norm is piecewise linear in the penalty, with a knot at each |b_j|.
    order = np.argsort(-np.abs(risk.linear))
    pull, give = np.abs(risk.linear[order]), divide(ones, risk.gram[order])
    penalties = np.append(pull, 0.0)
    norms = np.append(0.0, np.cumsum(np.cumsum(give) * -np.diff(penalties)))
    yield _soft_threshold(risk, np.interp(bounds, norms, penalties), ones)


def _leap(risk: Risk, bound: Floats, start: Floats) -> Floats | None:
    """Guess the signs from `start`, solve, and correct them until they are the minimiser's.

    That takes in hundreds of columns at once, where the homotopy takes one. It may not settle
    if they are closely related, and then gives nothing.
    """
    signs, used = np.sign(start), np.flatnonzero(start)
    effects, pull = start, risk.linear - start[used] @ risk.gram[used]
    for guess in range(MOST_GUESSES):
        entering = (signs == 0) & (np.abs(pull) > bound * (1 + 1e-12)) & (risk.diagonal > 0)
        exiting = effects * signs < 0
        if guess and not entering.any() and not exiting.any():
            return effects
        signs = np.where(entering, np.sign(pull), signs * ~exiting)
        used, effects = np.flatnonzero(signs), np.zeros(len(start))
        rows = risk.gram[used]
        if len(used):
            root, failed = dpotrf(rows.take(used, axis=1).T, overwrite_a=True, clean=False)
            if failed or (root.diagonal() ** 2 < LEAST_OWN * risk.diagonal[used]).any():
                return None
            effects[used] = dpotrs(root, (risk.linear - bound * signs)[used])[0]
        pull = risk.linear - effects[used] @ rows
    return None


def _soft_threshold(risk: Risk, penalties: Floats, scale: Floats) -> Floats:
    path = np.outer(-penalties, scale)
    path += np.abs(risk.linear)
    np.maximum(path, 0, out=path)
    path *= divide(np.sign(risk.linear), risk.gram)
    return path


def _interpolate(
    knots: Iterator[_Knot], targets: Floats, position: Callable[[_Knot], float]
) -> Iterator[Floats]:
    """Yield the effects at each target, by interpolating the path between its knots.

    The path is linear between knots, along which `position` rises.
    """
    before = after = next(knots)
    for target in targets:
        while position(after) < target and (following := next(knots, None)):
            before, after = after, following
        start, end = position(before), position(after)
        share = np.clip((target - start) / (end - start), 0, 1) if end > start else 1.0
        yield ((1 - share) * before.effects + share * after.effects)[None]


def _homotopy(risk: Risk, scale: Floats) -> Iterator[_Knot]:
    """Lower the penalty to zero, yielding each point where the active set changes."""
    unit = divide(1, scale)
    pull, effects = risk.linear * unit, np.zeros(len(scale))  # pull = b - G beta, rescaled
    usable = risk.diagonal * unit > 0
    penalty = float(np.abs(pull[usable]).max(initial=0))
    active = _ActiveSet(risk.gram, unit)
    waiting = usable.copy()
    yield _Knot(penalty, effects * unit)
    for _ in range(20 * len(scale) + 100):
        if penalty <= 0:
            return
        direction = active.solve(np.array(active.signs))
        drift = direction @ active.rows
        entry, entering, sign = _next_entry(pull, drift, penalty, waiting)
        exit_, exiting = _next_exit(effects[active.members], direction, active.signs)
        step = min(entry, exit_, penalty)
        effects[active.members] += step * direction
        pull -= step * drift
        penalty -= step
        if penalty > 0 and step == exit_:
            effects[active.remove(exiting)] = 0.0
            waiting = usable.copy()
            waiting[active.members] = False
        elif penalty > 0:
            waiting[entering] = False
            flat = active.add(entering, sign)
            # A dependent column opens a flat direction. If the risk falls along it, which it
            # can when b and G use different measures, slide until another column leaves.
            if flat is not None and 1 + flat @ active.signs > 1e-6 * (1 + np.abs(flat).sum()):
                yield _Knot(penalty, effects * unit)
                slide, exiting = _next_exit(effects[active.members], flat, active.signs)
                effects[active.members] += min(slide, FAR) * flat
                effects[entering] = min(slide, FAR) * sign
                if slide > FAR:
                    yield _Knot(penalty, effects * unit)
                    return
                left = active.remove(exiting)
                effects[left], waiting[left] = 0.0, True
                active.add(entering, sign)
        yield _Knot(penalty, effects * unit)
    raise ArithmeticError("The lasso path did not end; G is too badly conditioned.")


def _next_entry(
    pull: Floats, drift: Floats, penalty: float, waiting: np.ndarray
) -> tuple[float, int, float]:
    """Find how far the penalty can fall before another column enters, that column, and its sign."""
    gap = np.maximum(penalty - np.array([pull, -pull]), 0)
    closing = 1 - np.array([drift, -drift])
    steps = divide(gap, np.where(waiting & (closing > 1e-12), closing, 0), np.inf)
    side, column = np.unravel_index(steps.argmin(), steps.shape)
    return float(steps[side, column]), int(column), 1.0 - 2.0 * int(side)


def _next_exit(effects: Floats, direction: Floats, signs: list[float]) -> tuple[float, int]:
    """Find how far the path can move before an active effect reaches zero, and which one."""
    if not signs:
        return np.inf, 0
    steps = divide(np.abs(effects), -direction * signs, np.inf)
    return float(steps.min()), int(steps.argmin())


class _ActiveSet:
    """The non-zero columns, with their rows of the rescaled G and a Cholesky factor."""

    def __init__(self, gram: Floats, unit: Floats) -> None:
        self.members: list[int] = []
        self.signs: list[float] = []
        self._gram, self._unit = gram, unit
        self._rows = np.empty(gram.shape)  # only the rows in use are ever touched
        self._factor = np.empty((0, 0), order="F")

    @property
    def rows(self) -> Floats:
        return self._rows[: len(self.members)]

    def solve(self, right: Floats) -> Floats:
        return cho_solve((self._factor, True), right, check_finite=False)

    def add(self, column: int, sign: float) -> Floats | None:
        """Add a column; if the set already spans it, return the move that would offset it."""
        size = len(self.members)
        row = self._gram[column] * self._unit * self._unit[column]
        link = solve_triangular(self._factor, row[self.members], lower=True, check_finite=False)
        rest = row[column] - link @ link
        if rest <= SINGULAR * row[column]:
            return -sign * self.solve(row[self.members])
        factor = np.zeros((size + 1, size + 1), order="F")
        factor[:size, :size], factor[size, :size] = self._factor, link
        factor[size, size] = np.sqrt(rest)
        self._factor, self._rows[size] = factor, row
        self.members.append(column)
        self.signs.append(sign)
        return None

    def remove(self, place: int) -> int:
        """Drop the member at a position in the set, and give its column."""
        size = len(self.members)
        self._rows[place : size - 1] = self._rows[place + 1 : size]
        self.signs.pop(place)
        column = self.members.pop(place)
        self._factor = np.asfortranarray(np.linalg.cholesky(self.rows[:, self.members]))
        return column
