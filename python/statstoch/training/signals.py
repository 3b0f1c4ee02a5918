"""Random signals in time, for the forcing and damping of training runs."""

import numpy as np


def random_signal(times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Within ±1: a sinusoid, a smooth ramp or step, or a sum of three sinusoids."""
    kind = rng.integers(4)
    if kind == 0:
        return np.tanh((times - rng.uniform(0, times[-1])) / np.exp(rng.uniform(np.log(0.05), np.log(5))))
    count = 3 if kind == 1 else 1
    periods = np.exp(rng.uniform(np.log(0.7), np.log(20), count))
    phases = rng.uniform(0, 2 * np.pi, count)
    return np.sin(2 * np.pi * times[:, None] / periods + phases).mean(axis=1)
