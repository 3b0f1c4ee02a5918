"""Many members from few spin-ups: snapshots of chains, far enough apart for standard errors to hold."""

import math

import numpy as np

from ..systems.integration import advance
from ..systems.noise import StreamPosition
from ..systems.system import System
from .step_size import longest_dt

SNAPSHOTS = 32
# So many chains try out the gap between snapshots.
TRIAL_CHAINS = 512
# The first gap that is tried, as a share of the spin-up. Twice that is the last, as more would save little.
_FIRST_GAP = 0.25
# Gaps vary by this share, so that they match no period.
_UNEVENNESS = 0.4
# Of the longest step that the system allows. It leaves half of that step's error.
_CAUTION = 0.85
_MOST_LENGTHENING = 4
# Of the variance of an average, over that for independent members. Its standard error then is 7 % too small.
_MOST_INFLATION = 1.15
# Twice the gap would not bring more than this within the limit.
_HOPELESS_INFLATION = 1.7


class Chains:
    """Continues independent states of a system's equilibrium."""

    def __init__(self, system: System, states: np.ndarray, dt: float, spin_up: float, rng: np.random.Generator) -> None:
        self.system = system
        self.states = states
        self.dt = dt
        if dt == system.usual_dt:
            # Nobody chose that step, and it may be several times shorter than the system needs.
            self.dt *= float(np.clip(_CAUTION * longest_dt(system, states[:TRIAL_CHAINS]) / dt, 1, _MOST_LENGTHENING))
        self.spin_up = spin_up
        self.rng = rng

    def members(self) -> np.ndarray | None:
        """(SNAPSHOTS × chains, n), with neighbours from different chains; or None if the system forgets too slowly."""
        gap = _FIRST_GAP * self.spin_up
        trial = self._continued([self.states[:TRIAL_CHAINS]], gap)
        inflation = self._inflation(trial)
        if _MOST_INFLATION < inflation < _HOPELESS_INFLATION:
            gap *= 2
            trial = self._continued(trial[1::2], gap)
            inflation = self._inflation(trial)
        if not inflation <= _MOST_INFLATION:
            return None
        members = np.empty((SNAPSHOTS, *self.states.shape), self.states.dtype)
        members[:, :TRIAL_CHAINS] = trial
        if len(self.states) > TRIAL_CHAINS:
            members[:, TRIAL_CHAINS:] = self._continued([self.states[TRIAL_CHAINS:]], gap)
        return members.reshape(-1, self.system.n)

    def _continued(self, snapshots: list[np.ndarray], gap: float) -> list[np.ndarray]:
        while len(snapshots) < SNAPSHOTS:
            time = gap * self.rng.uniform(1 - _UNEVENNESS, 1 + _UNEVENNESS)
            # No later run has this very step, so chaos will part it from the chain.
            steps = math.ceil(time / self.dt)
            position = StreamPosition(int(self.rng.integers(2**62)))
            later = advance(self.system, snapshots[-1], time / steps, steps, 0.0, position, is_watched=False)
            snapshots.append(np.asarray(later))
        return snapshots

    def _inflation(self, snapshots: list[np.ndarray]) -> float:
        """The greatest for any mean or variance of a site or a mode, less what chance may add."""
        departures = np.stack(snapshots)[..., : self.system.sites]
        departures -= departures[0].mean(0)
        amplitudes = self.system.basis.amplitudes(departures)
        of_modes = [amplitudes.real, amplitudes.imag] if np.iscomplexobj(amplitudes) else [amplitudes]
        features = [departures, departures**2, *of_modes, np.abs(amplitudes) ** 2]
        inflations = np.concatenate([_inflations(values) for values in features])
        chance = 2 * np.sqrt(np.log(len(inflations)) / TRIAL_CHAINS)
        return float(inflations.max() / (1 + chance))


def _inflations(values: np.ndarray) -> np.ndarray:
    """From (snapshots, chains, features). What does not vary gets 0."""
    by_chain = values.mean(0).astype(float)
    variance = np.einsum("scf,scf->f", values, values, dtype=float) / SNAPSHOTS / TRIAL_CHAINS - by_chain.mean(0) ** 2
    return SNAPSHOTS * by_chain.var(0) / np.where(variance > 0, variance, np.inf)
