"""The shipped models against Monte Carlo of equal error; and error against time on the homogeneous suite.

Monte Carlo gets every advantage: float32, a long step, few samples, and its initial ensemble for free.
It and linear response cost the same for each scenario, so their times for 256 are scaled from the suite's 12.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import statstoch as ss
import xarray as xr
from statstoch.diagnostics.timing import best_times
from statstoch.evaluation.lorenz96_suite import lorenz96_outcomes
from statstoch.evaluation.plotting import add_legend, grid, save_figure
from statstoch.evaluation.scoring import suite_truth
from statstoch.evaluation.suites import SUITES, lorenz96_families
from statstoch.statistics.ensembles import perturbed
from statstoch.statistics.runner import Runner
from statstoch.statistics.schema import sample_times, statistics_dataset
from statstoch.statistics.scores import members_of_equal_error, sampling_floor
from statstoch.surrogate.hindcasts import hindcast

SCENARIOS, TIMED_MEMBERS, DT, SAMPLE_DT = 256, 16_384, 0.025, 0.05
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-o", "--output", default="statstoch-bench/surrogate_cost.png")
parser.add_argument("--work-dir", type=Path, help="keeps the truth between runs")
parser.add_argument("--truth-members", type=int, default=2**19)
arguments = parser.parse_args()
runner = Runner(arguments.work_dir, progress=True)

model, suite = ss.load_model("homogeneous"), SUITES["homogeneous"]
eq, modes, cases = model.equilibrium, list(model.settings.modes), suite.scenarios
times = sample_times(0, SAMPLE_DT, round(suite.duration / SAMPLE_DT) + 1)
truth = suite_truth("homogeneous", eq, arguments.truth_members, runner).sel(time=times)


def errors(forecast):
    return np.array(list(ss.response_error(forecast, truth, eq, modes=modes).values()))


def report(name, model, system, dt, truth, forecast, count=1, **scoring):
    """The time of `count` forecasts, against Monte Carlo of equal error. That has the truth's noise left in it."""
    steady, duration, start = model.equilibrium, float(truth.time[-1]), truth.isel(case=[0] * count, time=[0])
    u0 = steady.sample(TIMED_MEMBERS, dtype="float32")
    contenders = {
        "forecast": lambda: model.forecast([system] * count, start, duration),
        "Monte Carlo": lambda: ss.simulate(system, u0, duration, dt, SAMPLE_DT),
    }
    seconds = best_times(contenders, 5)
    print(f"{name}: {1e3 * seconds['forecast']:.3g} ms")
    floor = sampling_floor(truth, steady, model.settings.modes, model.settings.mean_modes, **scoring)
    for kind, error in ss.response_error(forecast, truth, steady, **scoring).items():
        members = members_of_equal_error(truth.attrs["members"], error, floor[kind])
        saving = count * members / TIMED_MEMBERS * seconds["Monte Carlo"] / seconds["forecast"]
        print(f"  {kind}: {error:.1%}, as {members:,.0f} members; {saving:.3g}x cheaper")


def surrogate(count):
    chosen = [cases[i % len(cases)] for i in range(count)]
    starts = xr.concat([eq.start(case.alpha, case.beta) for case in chosen], "case")
    return lambda: model.forecast([case.system for case in chosen], starts, suite.duration)


def monte_carlo(members):
    """Seconds for one scenario, and the errors."""
    runs, seconds = [], []
    sample = eq.sample(len(cases) * members, seed=7, dtype="float32").reshape(len(cases), members, -1)
    for case, u in zip(cases, sample, strict=True):
        u0, began = perturbed(u, eq.mean_field, case.alpha, case.beta), time.perf_counter()
        runs.append(ss.simulate(case.system, u0, suite.duration, DT, SAMPLE_DT))
        seconds.append(time.perf_counter() - began)
    return min(seconds), errors(runs)


def response_functions(members):
    """Quasi-Gaussian fluctuation–dissipation: responses of û_0 and each R_k to the start's mean and variance."""
    u, n = eq.sample(members, seed=8, dtype="float32"), eq.system.n
    z = np.fft.rfft(u - eq.mean) / n
    # The derivatives of the Gaussian's log density by its mean and by a factor on its covariance.
    scores = np.stack(
        [
            z[:, 0].real / eq.mode_variance[0],
            (np.abs(z) ** 2 / eq.mode_variance - 1) @ eq.system.basis.multiplicity() / 2,
        ]
    )
    scores -= scores.mean(axis=1, keepdims=True)
    responses = []
    for _ in times:
        z = np.fft.rfft(u) / n
        responses.append(scores @ np.column_stack([z[:, 0].real, np.abs(z[:, modes]) ** 2]) / members)
        u = ss.integrate(eq.system, u, DT, round(SAMPLE_DT / DT))
    return np.stack(responses, axis=1)


def linear_response(to_mean, to_variance):
    to_forcing = SAMPLE_DT * (np.cumsum(to_mean, axis=0) - (to_mean + to_mean[0]) / 2)
    change = np.stack(
        [
            (c.alpha - 1) * eq.mean * to_mean + (c.beta - 1) * to_variance + (c.system.forcing - 8) * to_forcing
            for c in cases
        ]
    )
    variables = {
        "mean_field": eq.mean_field + change[..., :1],
        "mode_variance": eq.mode_variance[modes] + change[..., 1:],
    }
    return statistics_dataset(times, modes, variables, {})


functions = {members: response_functions(members) for members in (2**14, 2**16, 2**18)}
sizes = (512, 2048, 8192, 32_768, 131_072)
carlo_seconds, carlo_errors = map(np.array, zip(*map(monte_carlo, sizes), strict=True))
seconds = best_times({"all": surrogate(SCENARIOS), "linear": lambda: linear_response(*functions[2**18])}, 5)
ours, floor = errors(surrogate(len(cases))()), np.array(list(sampling_floor(truth, eq, modes, [0]).values()))
linear_errors = np.array([errors(linear_response(*pair)) for pair in functions.values()])
linear_seconds = seconds["linear"] * SCENARIOS / len(cases)

model_two, two = ss.load_model("two-scale"), SUITES["two-scale"]
truth_two = suite_truth("two-scale", model_two.equilibrium, 2**18, runner)
model_ring, bump = ss.load_model("lorenz96"), lorenz96_families()["shapes"].scenarios[0].system
ring = next(outcome for outcome in lorenz96_outcomes(model_ring, 2**20, runner) if outcome.family == "shapes")
report("homogeneous", model, cases[0].system, DT, truth, surrogate(len(cases))())
report(f"the same, {SCENARIOS} at once", model, cases[0].system, DT, truth, surrogate(len(cases))(), SCENARIOS)
report("lorenz96, shapes", model_ring, bump, DT, ring.truth, ring.forecast, by_site=True)
forecast = hindcast(model_two, two.scenarios, truth_two)
report("two-scale", model_two, two.scenarios[0].system, model_two.equilibrium.dt, truth_two, forecast)
print("Linear response misses {:.0%} / {:.0%}.".format(*linear_errors[-1]))

figure, [panels] = grid(1, 2, height=3.0, sharey=True)
figure.set_figwidth(9)
for i, (panel, name) in enumerate(zip(panels, ("mean", "variance"), strict=True)):
    panel.loglog(SCENARIOS * carlo_seconds, 100 * carlo_errors[:, i], "o-", label="Monte Carlo, 512 to 131,072 members")
    panel.loglog(
        [linear_seconds] * len(functions), 100 * linear_errors[:, i], "s-", color="C2", label="linear response"
    )
    panel.loglog(seconds["all"], 100 * ours[i], "*", markersize=14, color="C1", label="surrogate")
    panel.axhline(100 * floor[i], color="grey", linestyle=":", label="noise of the truth")
    panel.set(title=name, xlabel=f"seconds for {SCENARIOS} scenarios, set-up excluded")
panels[0].set_ylabel("response error, %")
add_legend(figure)
save_figure(figure, arguments.output)
