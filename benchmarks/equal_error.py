"""The cost of one forecast by `lorenz96` and by `two-scale`, against Monte Carlo of equal error.

Monte Carlo gets float32, a long step, few samples, and its initial ensemble for free. Its error falls as the root of
its members. The surrogates' errors are left as measured, with the truth's noise in them.
"""

import argparse
from functools import partial
from pathlib import Path

import statstoch as ss
from statstoch.bench.timing import best_times
from statstoch.evaluation.ring import ring_outcomes
from statstoch.evaluation.scoring import forecast_suite, suite_truth
from statstoch.evaluation.suites import RING_DURATION, SUITES, ring_families
from statstoch.experiments.workplace import Workplace
from statstoch.statistics.scores import sampling_floor

TIMED_MEMBERS, SAMPLE_DT = 16_384, 0.05
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--work-dir", type=Path, help="keeps the truth between runs, and shares it with `evaluate`")
place = Workplace(parser.parse_args().work_dir, progress=True)


def report(name, model, system, duration, dt, truth, errors, noise):
    u0, start = model.equilibrium.sample(TIMED_MEMBERS, dtype="float32"), truth.isel(case=0, time=[0])
    contenders = {
        "forecast": partial(model.forecast, system, start, duration),
        "Monte Carlo": partial(ss.simulate, system, u0, duration, dt, SAMPLE_DT),
    }
    seconds = best_times(contenders, 5)
    print(f"{name}: a forecast takes {1e3 * seconds['forecast']:.3g} ms.")
    for kind, error in errors.items():
        members = truth.attrs["members"] * (noise[kind] / error) ** 2
        saving = members / TIMED_MEMBERS * seconds["Monte Carlo"] / seconds["forecast"]
        print(f"  {kind}: {error:.1%}, as {members:,.0f} members; {saving:.3g}x cheaper")


model = ss.load_model("lorenz96")
_, steady, truth, forecast, _ = next(o for o in ring_outcomes(model, 2**20, place) if o.family == "shapes")
modes, bump = truth.wavenumber.values.tolist(), ring_families()["shapes"].scenarios[0].system
errors = ss.response_error(forecast, truth, steady, by_site=True)
noise = sampling_floor(truth, steady, modes, modes, by_site=True)
report("lorenz96, shapes", model, bump, RING_DURATION, 0.025, truth, errors, noise)

model, suite = ss.load_model("two-scale"), SUITES["two-scale"]
steady, settings = model.equilibrium, model.settings
truth = suite_truth("two-scale", steady, 2**18, place)
errors = ss.response_error(forecast_suite(model, "two-scale", truth), truth, steady)
noise = sampling_floor(truth, steady, settings.modes, settings.mean_modes)
report("two-scale", model, suite.scenarios[0].system, suite.duration, steady.dt, truth, errors, noise)
