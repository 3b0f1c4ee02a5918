"""A small ensemble's way to the attractor, and how long the system takes to forget an initial state."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from tqdm.auto import tqdm

from ..base.checks import BlowUpError
from ..decoding.times import round_down
from ..kernels import stepping
from ..kernels.arrays import NUMPY
from ..systems.noise import StreamPosition
from ..systems.system import System
from .ensembles import STAGGER, jittered
from .step_size import suitable_dt

# The least spin-up, in steps of the length that suits the system.
FIRST_STEPS = 800
_MEMBERS = 512
_MEMBERS_OF_FIELDS = 32
_SNAPSHOTS = 16
# Without an initial state, the pilot starts this much narrower than the system's amplitude. All its variance then has
# to grow, which shows even in a variable so slow that it would otherwise seem constant.
_FIRST_SPREAD = 1e-3
# Copies of an initial state differ by this share of each value, which keeps them in its basin and keeps their signs.
_FIRST_JITTER = 1e-5
# Of the greatest size that a variable has had. Less spread than this is that of a fixed point.
_NEGLIGIBLE_SPREAD = 1e-6
# A change counts as a drift if it is this share of a deviation or of a variance, and so many standard errors.
_DRIFT = 0.05
_SIGNIFICANT = 4.5
# Two members from one state count as independent below this correlation.
_INDEPENDENT = 0.03
# Above this, they have not forgotten it; and above the next for ever, they are on separate attractors.
REMEMBERED = 0.1
_SEPARATE = 0.3
# Past the streams of all ensembles.
_STREAM = 2**33
_ATTEMPTS = 7
# A pilot that diverges is run once more, with steps that are so many times as short.
_CAUTION = 5
# If up to this share of the members become non-finite, the step is halved so many times. They then count as escaped.
_FEW_LOST = 0.1
MOST_SHORTENINGS = 2
_MOST_SHORTENING_AT_ONCE = 8
_ROOM_FOR_EXTREMES = 10
_LARGEST = 1e150
# Single precision needs a spread of this share of the mean, sizes whose squares it holds, and steps that it resolves.
_SINGLE_SPREAD = 1e-2
_SINGLE_SIZES = (1e-12, 1e12)
_SINGLE_STEPS = 100_000


class Pilot(NamedTuple):
    """A rough equilibrium."""

    states: np.ndarray  # (members, n), in the precision that the system needs
    dt: float
    spin_up: float
    longest_spin_up: float  # that the budget allows
    negligible_spread: np.ndarray  # (sites,)
    has_escapes: bool  # whether some members left for infinity
    has_several_attractors: bool
    correlation: float  # that two members from one state still have, where a longer spin-up would lower it
    late_states: np.ndarray  # (many, sites), for rough statistics


def pilot_members(system: System) -> int:
    return _MEMBERS_OF_FIELDS if system.is_field else _MEMBERS


def run_pilot(
    system: System,
    u0: np.ndarray | None,
    seed: int,
    dt: float | None,
    longest: float | None,
    most_steps: int,
    bar: tqdm,
) -> Pilot:
    """Double the time until the statistics repeat and members are independent, or until `longest` or `most_steps`."""
    window_steps = math.inf if longest else most_steps
    try:
        run = _PilotRun(system, u0, np.random.default_rng([seed, _STREAM]), dt, 1, window_steps, bar)
        return _converged(run, longest, most_steps)
    except BlowUpError:
        if dt:
            raise
    # A step's small error may be enough to carry members out of a thin basin.
    run = _PilotRun(system, u0, np.random.default_rng([seed, _STREAM]), dt, _CAUTION, window_steps, bar)
    return _converged(run, longest, most_steps)


def _converged(run: "_PilotRun", longest: float | None, most_steps: int) -> Pilot:
    system = run.system

    def may_double(time: float) -> bool:
        return not run.has_escapes and 2 * time <= (longest or most_steps * run.suitable_dt) * (1 + 1e-9)

    time = min(FIRST_STEPS * run.suitable_dt, longest or math.inf)
    time = 2 * run.window(time / 2, may_shorten=True).time
    earlier = run.window(time / 2)
    while True:
        later = run.window(time)
        is_long_enough = time >= FIRST_STEPS * run.suitable_dt / 2
        if (is_long_enough and not _drifts(earlier, later, run.negligible_spread)) or not may_double(time):
            break
        earlier = later
        time *= 2

    time = min(time, longest or most_steps * run.suitable_dt)
    states = run.states
    late_states = run.path[..., : system.sites].reshape(-1, system.sites)
    run.split_into_twins()
    run.window(time, shuffle=False)
    correlation = _twin_correlation(run.window(STAGGER * time, shuffle=False), run.negligible_spread)
    has_several_attractors = False
    while correlation > _INDEPENDENT and may_double(time):
        run.window((1 - STAGGER) * time, shuffle=False)
        before = correlation
        correlation = _twin_correlation(run.window(2 * STAGGER * time, shuffle=False), run.negligible_spread)
        # Twins on one of several attractors stay alike for ever.
        if correlation > 0.8 * before and 1 - correlation < 1.5 * (1 - before):
            has_several_attractors = correlation > _SEPARATE
            correlation = 0.0
            break
        time *= 2

    precision = "float32" if _fits_single_precision(later, time / run.dt) else "float64"
    return Pilot(
        states.astype(precision),
        run.dt,
        time,
        most_steps * run.suitable_dt,
        run.negligible_spread[: system.sites],
        run.has_escapes,
        has_several_attractors,
        correlation,
        late_states,
    )


def first_step(system: System, u0: np.ndarray | None, seed: int) -> float:
    """The step that suits the system early in its spin-up."""
    with explaining_failure(u0):
        return run_pilot(system, u0, seed, None, None, FIRST_STEPS, tqdm(disable=True)).dt


@contextmanager
def explaining_failure(u0: np.ndarray | None) -> Iterator[None]:
    try:
        yield
    except BlowUpError as error:
        advice = " If it has a bounded attractor, give a state near that as u0." if u0 is None else ""
        raise BlowUpError(f"The system did not reach an equilibrium. {error}{advice}") from None


class _Window(NamedTuple):
    """Each member's averages over a span of time, (members, n). The squares are about `centre`."""

    time: float
    centre: np.ndarray
    mean: np.ndarray
    square: np.ndarray

    @property
    def spread(self) -> np.ndarray:
        return np.sqrt(self.square.mean(0))


class _PilotRun:
    """The members, and a step that follows what they need as they go."""

    def __init__(
        self,
        system: System,
        u0: np.ndarray | None,
        rng: np.random.Generator,
        dt: float | None,
        caution: int,
        most_steps: float,
        bar: tqdm,
    ) -> None:
        self.caution = caution
        self.most_steps = most_steps
        self.shortenings = 0
        self.has_escapes = False
        self.system = system
        self.rng = rng
        self.given_dt = dt
        self.bar = bar
        self.states, typical_states = _first_members(system, u0, rng)
        self.suitable_dt = suitable_dt(system, typical_states)
        # The longest step that is not known to blow up.
        self.ceiling = math.inf
        self.greatest_size = _root_mean_square(self.states)

    @property
    def dt(self) -> float:
        return self.given_dt or self.suitable_dt / self.caution

    @property
    def negligible_spread(self) -> np.ndarray:
        return np.maximum(_NEGLIGIBLE_SPREAD * self.greatest_size, 1e-150)

    def split_into_twins(self) -> None:
        """Each member of the second half becomes a near copy of one of the first, as those of `sample` are."""
        half = self.states[: len(self.states) // 2]
        self.states = jittered(np.concatenate([half, half]), self.rng)

    def window(self, time: float, shuffle: bool = True, may_shorten: bool = False) -> _Window:
        """Run on for so long. With `shuffle`, members then go back by different times, which spreads their phases."""
        self.path = path = self._checked_path(time, may_shorten)
        if may_shorten:
            time = min(time, FIRST_STEPS * self.suitable_dt / 2)
        members = len(self.states)
        snapshots = self.rng.integers(3 * _SNAPSHOTS // 4, _SNAPSHOTS, members) if shuffle else -1
        self.states = path[snapshots, np.arange(members)]
        self.greatest_size = np.maximum(self.greatest_size, _root_mean_square(path))
        centre = path.mean((0, 1))
        return _Window(time, centre, path.mean(0), ((path - centre) ** 2).mean(0))

    def _checked_path(self, time: float, may_shorten: bool) -> np.ndarray:
        """It is run again if its step turns out to be too long."""
        for attempts_left in reversed(range(_ATTEMPTS)):
            dt = self.dt
            most_steps = FIRST_STEPS / 2 if may_shorten else self.most_steps
            try:
                path = self._path(min(time, most_steps * self.suitable_dt))
            except BlowUpError as error:
                if self.given_dt or error.advised_dt is None or not attempts_left:
                    raise
                # The advice is for members that the long step may have thrown far out already.
                self.suitable_dt = self.ceiling = max(error.advised_dt, round_down(dt / _MOST_SHORTENING_AT_ONCE))
                continue
            is_lost = ~np.isfinite(path[-1]).all(1)
            if is_lost.any():
                if self.shortenings < MOST_SHORTENINGS and attempts_left and not self.given_dt:
                    self.shortenings += 1
                    self.suitable_dt = self.ceiling = round_down(dt / 2)
                    continue
                self.has_escapes = True
                path[:, is_lost] = path[:, self.rng.choice(np.flatnonzero(~is_lost), is_lost.sum())]
            self.suitable_dt = min(_dt_for_extremes(self.system, path), self.ceiling)
            if self.dt > dt / 3:
                break
        return path

    def _path(self, time: float) -> np.ndarray:
        """(snapshots, members, n), in which a few members may be lost. The spacing is uneven, to match no period."""
        u = self.states
        shares = self.rng.uniform(0.5, 1.5, _SNAPSHOTS)
        path = np.empty((_SNAPSHOTS, *u.shape))
        dt = min(self.dt, time / _SNAPSHOTS)
        table = self.system.table(0.0, dt, 0, (len(u),), NUMPY, "float64")
        for index, steps in enumerate(np.maximum(1, np.round(shares / shares.sum() * time / dt))):
            position = StreamPosition(int(self.rng.integers(2**62)))
            run = self.system.run(NUMPY, "float64", dt, int(steps), position=position, table=table)
            path[index] = stepping.advance(NUMPY, u, run)[0]
            was_alive = np.isfinite(u).all(1)
            if np.mean(~np.isfinite(path[index]).all(1)) > _FEW_LOST:
                raise stepping.explain_failure(u[was_alive], path[index, was_alive], run)
            u = path[index]
            self.bar.update(steps * dt)
        if (np.abs(path) > _LARGEST).any():
            raise BlowUpError("Its states grow without bound.")
        return path


def _dt_for_extremes(system: System, path: np.ndarray) -> float:
    """The step must serve a larger ensemble too, but not a rare member that is on its way to infinity."""
    states = path.reshape(-1, system.n)
    usual_size = np.median(np.abs(path).max(0), axis=0)
    by_size = states[np.argsort((np.abs(states) / np.maximum(usual_size, 1e-300)).max(1))]
    ordinary = by_size[: 9 * len(states) // 10][::-61]
    for_ordinary = suitable_dt(system, ordinary)
    for_all = suitable_dt(system, np.concatenate([by_size[-8:], ordinary]))
    return max(min(for_ordinary, for_all), round_down(for_ordinary / _ROOM_FOR_EXTREMES))


def _first_members(system: System, u0: np.ndarray | None, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The pilot's initial states, and states of about the size that they will reach."""
    normals = system.random_states(rng, pilot_members(system))
    if u0 is None:
        if is_conservative(system):
            return normals, normals
        typical = system.typical_sizes() * normals
        is_driven = system.is_noisy or system.fields([0.0])[0, 0].any()
        return (_FIRST_SPREAD * typical if is_driven else typical), typical
    copies = u0[np.resize(rng.permutation(len(u0)), len(normals))]
    members = copies * (1 + _FIRST_JITTER * normals)
    if not copies.all():
        # A zero may lie in an invariant subspace, which is no attractor.
        members = np.where(copies == 0, _FIRST_JITTER * system.typical_sizes() * np.abs(normals), members)
    return members, members


def is_conservative(system: System) -> bool:
    """Whether nothing drives or damps the system, which then keeps the size of its initial states."""
    return not (system.is_noisy or system.fields([0.0]).any() or system.mean_damping_rate(0.0))


def _root_mean_square(states: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(states.reshape(-1, states.shape[-1]) ** 2, axis=0))


def _drifts(earlier: _Window, later: _Window, negligible_spread: np.ndarray) -> bool:
    """Whether a mean or a variance has moved both by more than chance and by more than a few per cent."""
    scale = np.maximum(later.spread, negligible_spread)
    changes = [(later.mean - earlier.mean) / scale, (later.square - earlier.square) / scale**2]
    if len(later.mean) < _MEMBERS:
        # So few members tell little of one site, and much of all together.
        changes = [changes[1].mean(1, keepdims=True)]
    for change in changes:
        chance = _SIGNIFICANT * change.std(0) / np.sqrt(len(change))
        if (np.abs(change.mean(0)) > np.maximum(chance, _DRIFT)).any():
            return True
    return False


def _twin_correlation(window: _Window, negligible_spread: np.ndarray) -> float:
    """The greatest of any variable or its square, at independent times in the window, less what chance may add."""
    scale = np.maximum(window.spread, negligible_spread)
    # A Gaussian's square has the variance 2.
    features = np.hstack([window.mean / scale, window.square / scale**2 / np.sqrt(2)])
    features = (features - features.mean(0)) / np.maximum(features.std(0), 1)
    products = np.prod(np.split(features, 2), axis=0)
    if len(features) < _MEMBERS:
        products = np.stack([part.mean(1) for part in np.hsplit(products, 2)], 1)
    allowance = np.sqrt(2 * np.log(2 * products.shape[1])) * products.std(0) / np.sqrt(len(products))
    return float((products.mean(0) - allowance).max())


def _fits_single_precision(window: _Window, steps: float) -> bool:
    least, greatest = _SINGLE_SIZES
    spread = window.spread
    is_resolved = (spread > _SINGLE_SPREAD * np.abs(window.centre)) & (least < spread) & (spread < greatest)
    return bool(is_resolved.all()) and steps <= _SINGLE_STEPS
