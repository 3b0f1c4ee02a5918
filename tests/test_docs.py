"""The manual's code samples and the examples run."""

import re
import runpy
import shlex
from importlib.util import find_spec
from pathlib import Path

import pytest
from conftest import run_python
from statstoch.cli import main
from statstoch.cli.parser import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_samples_run_and_links_resolve(page, tmp_path, monkeypatch):
    """A sample after a "not run" comment, which gives the reason, is only parsed."""
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    for skipped, language, code in re.findall(r"(<!-- not run: .*? -->\n)?```(\w*)\n((?s:.*?))```", text):
        if language == "python":
            program = compile(code, page.name, "exec")
            if not skipped:
                exec(program, names)
        for line in re.findall(r"^statstoch (.*)", code if language == "sh" else "", re.MULTILINE):
            arguments = shlex.split(line, comments=True)
            assert build_parser().parse_args(arguments) if skipped else main(arguments) == 0, line
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_no_example_imports_an_internal_name():
    for path in (ROOT / "examples").glob("*.py"):
        assert not re.search(r"(from|import) statstoch\.", path.read_text()), path.name


def test_burgers_forecast_at_least_halves_the_error_of_holding():
    names = example("burgers")
    assert all(error < names["held"][group] / 2 for group, error in names["errors"].items())


def test_designed_forcing_is_confirmed_by_monte_carlo():
    assert example("design_forcing")["error"] < 0.1


def test_four_d_var_beats_its_observations():
    background, analysis = example("four_d_var")["errors"]
    assert analysis < 0.4 < background


def test_a_closure_trained_online_is_as_good_as_wilkss():
    errors = example("online_closure")["errors"]
    assert errors["learned"] < 1.05 * errors["wilks"]


@pytest.mark.skipif(not find_spec("dapper"), reason="needs the `peers` extra")
def test_dappers_extended_filter_and_two_scale_experiment():
    output = run_python((ROOT / "examples/dapper_ekf.py").read_text())
    extended, theirs, ours = map(float, re.findall(r"error ([\d.]+)", output))
    assert 0.18 < extended < 0.25
    assert ours == pytest.approx(theirs, rel=0.1)


@pytest.mark.skipif(not find_spec("dapper"), reason="needs the `peers` extra")
def test_dappers_filter_has_the_same_error_on_both_models():
    output = run_python((ROOT / "examples/dapper_enkf.py").read_text())
    assert [float(error) for error in re.findall(r"error ([\d.]+)", output)] == pytest.approx([0.18, 0.18], abs=0.015)


def test_the_greens_function_differs_from_the_quasi_gaussian_estimate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert 0.1 < example("greens_function")["error"] < 0.7


def test_a_parameter_is_recovered_from_statistics():
    assert example("calibration")["rho"] == pytest.approx(35, abs=0.1)
