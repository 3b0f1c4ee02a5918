"""What a reduced model cannot see is warned of, and sampling noise is not."""

import numpy as np
import pytest
import statstoch as ss
from conftest import triad, wave

pytestmark = pytest.mark.filterwarnings("error::statstoch.UnresolvedWarning", "ignore:The forecast leaves")
SYSTEM = ss.Lorenz96(forcing=8.5)


def start(u):
    return ss.simulate(SYSTEM, u, 0.0, covariance=True)


@pytest.mark.parametrize("name", ["homogeneous", "inhomogeneous"])
@pytest.mark.parametrize("members", [500, 8192])
def test_each_part_that_is_left_out_is_named(eq, rng, name, members):
    u = eq.sample(members)
    starts = {
        "unresolved variances": rng.normal(2.34, 3.64, u.shape),
        "a mean .* most of it in mode 8": u + wave(8),
        "correlations": eq.mean + (u - eq.mean) * (1 + 0.9 * wave(1)) / 1.185,
    }
    for message, given in starts.items():
        with pytest.warns(ss.UnresolvedWarning, match=rf"{message}.*ss\.simulate"):
            ss.load_model(name).forecast(SYSTEM, [start(u), start(given)], 0.01)


@pytest.mark.parametrize("members", [30, 500])
def test_ordinary_starts_are_not(eq, members):
    model = ss.load_model("homogeneous")
    starts = start(eq.sample(100 * members, 0.6, 1.4).reshape(100, members, 40))
    model.forecast(SYSTEM, starts, 0.01)
    if members == 500:
        starts.attrs.clear()
        model.forecast(SYSTEM, starts, 0.01)


def test_a_history_counts_unless_it_began_or_was_forced_out_of_sight(eq):
    model, u = ss.load_model("homogeneous"), eq.sample(8192, 1.8)
    model.forecast(SYSTEM, ss.simulate(SYSTEM, u, 0.4), 0.01)
    for system, given in ((SYSTEM, u + 2 * wave(2)), (SYSTEM.replace(forcing=8 + 3 * wave(2)), u)):
        with pytest.warns(ss.UnresolvedWarning, match="most of it in mode 2"):
            model.forecast(SYSTEM, ss.simulate(system, given, 0.2), 0.01)


def test_forcing_outside_the_resolved_modes_of_any_basis():
    steady = ss.equilibrium(triad(forcing=[1.0, 0, 0], basis=np.eye(3)), members=256)
    runs = ss.sweep(steady, [ss.Scenario(steady.system, alpha) for alpha in (0.5, 1.5)], 64, 0.1)
    model = ss.train(runs, steady, ss.ModelSettings(modes=range(3), hidden=4), ss.TrainingSettings(epochs=1))
    model.forecast(steady.system.replace(forcing=[1.2, 0, 0]), steady.start(), 0.1)
    with pytest.warns(ss.UnresolvedWarning, match="cannot see 71% of the change of forcing.*mode 2"):
        model.forecast(steady.system.replace(forcing=[1.2, 0, 0.2]), steady.start(), 0.1)
