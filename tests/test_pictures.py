"""Pictures and printing."""

import numpy as np
import pytest
import statstoch as ss
import torch
from conftest import triad
from statstoch.cli import main


def bands(figure):
    return sum("Poly" in type(artist).__name__ for panel in figure.axes for artist in panel.collections)


def test_every_kind_of_result_is_drawn_with_its_bands(eq, tmp_path):
    model = ss.load_model("lorenz96")
    run = ss.simulate(eq.system, eq.sample(64), 0.2, errors=True, observables={"peak": lambda u: u.max(-1)})
    forcing = torch.tensor(8.1, requires_grad=True)
    pairs = [
        (run, None),
        (model.forecast(eq.system, eq.start(0.8), 0.2), run),
        (model.forecast(ss.Lorenz96(forcing=forcing), eq.start(), 0.2), None),
        (model.linear_response(0.2), model.linear_response(0.4)),
        (ss.simulate([triad(), triad(noise=2.0)], np.zeros((64, 3)), 0.2, errors=True), None),
        (ss.equilibrium(triad(), members=64), ss.equilibrium(triad(noise=2.0), members=64)),
    ]
    for result, reference in pairs:
        figure = ss.plot(result, reference)
        figure.savefig(tmp_path / "a.png", dpi=20)
        assert bands(figure) >= 2
    reduced = ss.load_model("homogeneous").forecast(eq.system, eq.start(0.8), 0.2)
    assert "variance of each mode" in [panel.get_ylabel() for panel in ss.plot(reduced, run).axes]
    with pytest.raises(TypeError, match="only over another"):
        ss.plot(eq, run)


def test_variables_carry_descriptions(eq):
    run = ss.simulate(eq.system, eq.sample(8), 0.1, covariance=True, errors=True, bins=[0, 1], state_times=0.1)
    for result in (run, ss.load_model("lorenz96").linear_response(0.1)):
        assert all(variable.long_name for variable in result.data_vars.values())


def test_each_public_object_prints_in_a_few_true_lines(eq):
    model = ss.load_model("lorenz96")
    scenario = ss.Scenario(eq.system, kick=np.ones(40), noise=np.eye(40))
    for subject in (eq, eq.ensemble(9), model, model.settings, scenario, triad(), ss.step_function(triad())):
        assert len(repr(subject)) < 300 and " at 0x" not in repr(subject)
    assert "modes" not in repr(model) + repr(model.settings)
    assert "[6, 7, 8, 9, 10, 11, 12]" in repr(ss.load_model("homogeneous"))


@pytest.mark.parametrize("flags", ["--forcing 8.08 --rtol 0.3", "--linear --rtol 0.5", "--alpha 1.01 --model lorenz96"])
def test_the_response_command(flags, eq, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    eq.save("eq.nc")
    assert main(f"response --equilibrium eq.nc --duration 0.5 {flags} -o a.nc --plot a.png".split()) == 0
    assert "RMS of mean_field_error" in capsys.readouterr().out
    assert ss.load_statistics("a.nc").mean_field[-1].sum() != 0 and (tmp_path / "a.png").exists()
    assert main(["response", "--equilibrium", "eq.nc"]) == 1
