"""The test suites, which no model is trained on or picked by."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..experiments.kalman_filter import analysis_ensemble
from ..experiments.lorenz96_protocols import gaussian_like, rough_equilibrium
from ..experiments.protocols import wave
from ..statistics.sweeps import Scenario
from ..systems.integration import integrate
from ..systems.lorenz96 import Lorenz96
from ..systems.two_scale import TwoScaleLorenz96

TEST_SCALINGS = ((0.6, 0.6), (1.4, 0.8), (0.8, 1.4), (1.2, 1.2))


@dataclass(frozen=True)
class Suite:
    scenarios: list[Scenario]
    duration: float
    seed: int


def _waves(k: int) -> Lorenz96:
    return Lorenz96(40, 8 + 1.5 * wave(40, k), 1 + 0.5 * wave(40, k))


def _suites() -> dict[str, Suite]:
    uniform = [Lorenz96(40, forcing) for forcing in (7.0, 8.0, 9.0)]
    waves = [_waves(k) for k in (1, 2, 3)]
    unseen = [8.5 + 1.5 * wave(40, 1), 8 + sum(wave(40, k) + wave(40, k, np.pi / 2) for k in (1, 2, 3))]
    slow: list[float | Callable[[float], float]] = [17.0, 23.0, 18.5, 21.5]
    slow += [
        lambda t: 20 + 3 * np.sin(2 * t),
        lambda t: 17 + 2 * t,
        lambda t: 23 - 2 * t,
        lambda t: 18.0 if t < 1 else 22.0,
    ]
    two_scale = [Scenario(TwoScaleLorenz96(forcing=f), *TEST_SCALINGS[i % 4]) for i, f in enumerate(slow)]
    return {
        "homogeneous": Suite([Scenario(system, *start) for start in TEST_SCALINGS for system in uniform], 3.5, 1001),
        "inhomogeneous": Suite([Scenario(system, *start) for start in TEST_SCALINGS for system in waves], 2.75, 1002),
        "new-forcing": Suite([Scenario(Lorenz96(40, forcing)) for forcing in unseen], 2.75, 1003),
        "two-scale": Suite(two_scale, 3.0, 1004),
    }


SUITES = _suites()


@dataclass(frozen=True)
class Family:
    """Cases of the Lorenz-96 test suite. They start from, and are measured against, the equilibrium of `base`."""

    base: Lorenz96
    scenarios: list[Scenario]
    duration: float = 3.0
    # Whether a forecast starts from a Gaussian with the whole covariance. Otherwise it gets variances alone.
    is_gaussian: bool = False


LORENZ96_SEED = 1005
SUITE_SEED = 1007


def lorenz96_families() -> dict[str, Family]:
    usual = Lorenz96()
    sites = np.arange(40)

    def bump(n: int) -> Lorenz96:
        return Lorenz96(n, 8 + 3 * np.exp(-((np.arange(n) - n / 2) ** 2) / 8))

    def moved(base: Lorenz96, system: Lorenz96) -> Family:
        return Family(base, [Scenario(system, 0.7, 1.3)])

    def white(forcing: float, mean: np.ndarray | float, deviation: float) -> Scenario:
        return Scenario(Lorenz96(40, forcing), 0.0, 0.0, mean, deviation)

    def gaussians(ensembles: list[np.ndarray]) -> Family:
        return Family(usual, [Scenario(usual, **gaussian_like(members)) for members in ensembles], 2.0, True)

    equilibrium = rough_equilibrium(usual, 8.0, 10.0)
    state = integrate(usual, 8 + 0.1 * np.sin(sites**2), 0.01, 1000)
    shapes = [bump(40), Lorenz96(40, np.where(sites < 20, 6.0, 10.0)), Lorenz96(40, 8 + 2 * wave(40, 8))]
    starts = {"scaled": [Lorenz96(40, f) for f in (7.0, 8.0, 9.0, 9.0)], "waves": [_waves(k) for k in (1, 2, 3, 1)]}
    return {
        **{
            k: Family(usual, [Scenario(s, *start) for s, start in zip(v, TEST_SCALINGS, strict=True)])
            for k, v in starts.items()
        },
        "shapes": Family(usual, [Scenario(system) for system in shapes]),
        "white": Family(usual, [white(8.5, 2.34, 3.64), white(8.0, 0.0, 2.0)]),
        "weak": moved(Lorenz96(40, 5.0), Lorenz96(40, 5.5)),
        "strong": moved(Lorenz96(40, 16.0), Lorenz96(40, 18.0)),
        "24 sites": moved(Lorenz96(24), bump(24)),
        "100 sites": moved(Lorenz96(100), bump(100)),
        "initial wave": Family(
            usual, [Scenario(Lorenz96(40, 8.5), kick=size * wave(40, k)) for size, k in ((3, 8), (2, 2))]
        ),
        "narrow": Family(usual, [white(8.0, state, deviation) for deviation in (0.3, 1.0)]),
        "travelling wave": moved(Lorenz96(32, 5.0), Lorenz96(32, 5.5)),
        **{
            f"Gaussian of {members:,}": gaussians(
                [equilibrium.sample(members, seed=LORENZ96_SEED + case) for case in range(3)]
            )
            for members in (20, 100, 1000)
        },
        "filter": gaussians([analysis_ensemble(equilibrium, 40, 2, noise, 0.2, LORENZ96_SEED) for noise in (1.0, 2.0)]),
    }
