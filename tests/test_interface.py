"""Every public name is documented in full, and what earlier releases called things still works."""

import doctest
import inspect
import pickle
import re
import warnings
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import statstoch as ss
import torch
import xarray as xr

ROOT = Path(__file__).parents[1]
ENTRIES = re.findall(
    r"::: statstoch\.(\w+)(?:\n +options: \{members: \[(.*)\])?", (ROOT / "docs/reference.md").read_text()
)
NAMES = [name for name, _ in ENTRIES]
METHODS = [f"{name}.{member}" for name, members in ENTRIES for member in re.findall(r"\w+", members)]


def named(name):
    return reduce(getattr, name.split("."), ss)


CALLABLES = [name for name in NAMES + METHODS if callable(named(name))]


def test_the_reference_has_every_public_name():
    assert sorted([*NAMES, "__version__"]) == dir(ss)


@pytest.mark.parametrize("name", CALLABLES)
def test_each_argument_is_documented_with_its_default(name):
    subject = named(name)
    text = inspect.getdoc(subject)
    if "Attributes:" in text or (inspect.isclass(subject) and issubclass(subject, Exception)):
        assert "Args:" not in text
        return
    section = text.partition("Args:\n")[2].partition("\n\n")[0]
    entries = dict(re.findall(r"^    \**(\w+): (.*(?:\n        .*)*)", section, re.MULTILINE))
    signature = inspect.signature(subject)
    parameters = {key: value for key, value in signature.parameters.items() if key != "self"}
    assert list(entries) == list(parameters)
    for key, parameter in parameters.items():
        assert parameter.default is parameter.empty or "default" in entries[key].lower(), key
    assert signature.return_annotation is None or "Returns:" in text


@pytest.mark.parametrize("name", CALLABLES)
def test_each_example_runs_and_can_fail(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    imported = {"ss": ss, "np": np, "xr": xr, "torch": torch, "warnings": warnings}
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(named(name)), imported, name, None, None)
    assert any(example.want for example in test.examples)
    assert not any(example.options for example in test.examples)
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test).failed == 0


def test_arguments_keep_their_second_names(eq):
    assert ss.load_model(name_or_path="homogeneous").settings.closure == "anchored"
    assert ss.load_system(path="two-scale").n == 264
    runs = ss.sweep(eq=eq, scenarios=[ss.Scenario(eq.system, alpha) for alpha in (0.5, 1.5)], members=8, duration=0.1)
    assert ss.response_error(runs, runs, eq=eq)["mean"] == 0
    assert ss.train(runs, eq=eq, training=ss.TrainingSettings(epochs=1)).record["best_epoch"] == 1
    with pytest.raises(TypeError, match="same argument"):
        ss.load_system("lorenz96", source="lorenz96", path="lorenz96")


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("kernels.checks", "BlowUpError"),
        ("disk.access", "FileFormatError"),
        ("experiments.verdict", "PoorModelWarning"),
        ("experiments.learning", "learn"),
        ("surrogate.starts", "gaussian"),
        ("surrogate.model", "TensorForecast"),
    ],
)
def test_pickles_find_what_has_moved(module, name):
    assert pickle.loads(f"cstatstoch.{module}\n{name}\n.".encode()) is getattr(ss, name)
