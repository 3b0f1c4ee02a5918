"""`response` beside plain pairs of equal accuracy: 1 % more forcing on Lorenz-96 with an uneven forcing."""

import time

import numpy as np
import statstoch as ss

DURATION = 3.0
SAMPLE_DT = 0.1
RTOL = 0.05
# Plain pairs are timed in so many batches of this size, whose scatter tells how many they would need.
BATCHES = 8
MEMBERS = 16_384


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def timed(work):
    began = time.perf_counter()
    result = work()
    return result, time.perf_counter() - began


def plain_pairs(seed):
    members = eq.sample(MEMBERS, seed=seed, dtype="float32")
    runs = ss.simulate([changed, system], members, DURATION, sample_dt=SAMPLE_DT).mean_field.values
    return runs[0] - runs[1]


system = ss.Lorenz96(forcing=8 + 1.5 * np.sin(2 * np.pi * np.arange(40) / 40))
changed = system.replace(forcing=1.01 * system.forcing)
eq = ss.equilibrium(system)
truth = ss.response(eq, changed, DURATION, rtol=0.02, sample_dt=SAMPLE_DT, seed=99).mean_field.values

calls = [
    timed(lambda seed=seed: ss.response(eq, changed, DURATION, rtol=RTOL, sample_dt=SAMPLE_DT, seed=seed))
    for seed in range(5)
]
result = calls[0][0]
seconds = np.median([seconds for _, seconds in calls])
error = rms([own.mean_field.values - truth for own, _ in calls]) / rms(truth)
print(f"response: {seconds:.2f} s, {result.members:,} members, amplified {result.amplification:.0f} times")
bars = rms(result.mean_field_error) / rms(truth)
print(f"  its error bars are {bars:.1%} of the mean's response, and its errors {error:.1%}")

batches = [timed(lambda seed=seed: plain_pairs(seed)) for seed in range(BATCHES)]
noise = rms(np.std([difference for difference, _ in batches], axis=0, ddof=1)) / rms(truth)
needed = (noise / RTOL) ** 2
plain_seconds = needed * np.median([seconds for _, seconds in batches])
print(f"plain pairs in float32: {plain_seconds:.0f} s for {needed * MEMBERS:,.0f} members")
print(f"  that is {plain_seconds / seconds:.0f} times as long")
