"""The everyday calls beside those of an earlier commit, which is built under build/earlier.

python benchmarks/against_commit.py COMMIT. A ratio above 1 is a slowdown.
"""

import json
import os
import subprocess
import sys
import sysconfig
import tempfile
import timeit
import warnings
from pathlib import Path

ROOT = Path(__file__).parents[1]
ROUNDS = 3
SECONDS_PER_CALL = 0.5
# The machine's own noise reaches about this far.
SLOWER = 1.15


def everyday_calls():
    """Of whichever statstoch this process imports."""
    import numpy as np
    import statstoch as ss

    system = ss.Lorenz96()
    u = np.random.default_rng(0).normal(2, 3, (4096, 40))
    z = np.ones((32, 500, 7), complex)
    model = ss.load_model("homogeneous")
    start = model.equilibrium.start(0.7)
    calls = {
        "one step of 40 members": lambda: ss.integrate(system, u[:40], 0.01, 1),
        "integrate": lambda: ss.integrate(system, u, 0.01, 200),
        "simulate": lambda: ss.simulate(system, u, 2.0, 0.01),
        "simulate, with the default step": lambda: ss.simulate(system, u, 2.0),
        "simulate, with the covariance": lambda: ss.simulate(system, u, 2.0, 0.01, covariance=True),
        "Z step": lambda: ss.fluctuation_step(z, 1j, 2.0, 0.5, 0.01),
        "sample of 16,384": lambda: model.equilibrium.sample(16_384),
        "sample of 131,072": lambda: model.equilibrium.sample(131_072),
        "forecast, anchored": lambda: model.forecast(system, start, 3.5),
    }
    if (Path(ss.__file__).parent / "surrogate/models/lorenz96.safetensors").exists():
        local = ss.load_model("lorenz96")
        moments = ss.simulate(system, u, 0.0, covariance=True)
        calls["forecast, local"] = lambda: local.forecast(system, moments, 3.0)
    if hasattr(ss.QuadraticSystem, "from_function"):
        matrix = untrained_matrix_model()
        ring, scaled = matrix.equilibrium.system, matrix.equilibrium.start(1.1, 0.9)
        rings = [ring.replace(forcing=factor * ring.forcing) for factor in np.linspace(0.9, 1.1, 256)]
        calls["forecast, matrix"] = lambda: matrix.forecast(rings[0], scaled, 3.0)
        calls["256 forecasts, matrix"] = lambda: matrix.forecast(rings, scaled, 3.0)
    return calls


def untrained_matrix_model():
    """Of the disordered ring, at the size that `learn` gives it. The weights do not change the time."""
    import small_systems
    import statstoch as ss
    from statstoch.surrogate.model import build_closure

    ring = ss.QuadraticSystem.from_function(*small_systems.disordered_ring(), noise=2.0)
    steady = ss.equilibrium(ring, members=256)
    settings = ss.ModelSettings("matrix", dt=0.05, hidden=96)
    return ss.Surrogate(steady, settings, build_closure(steady, settings).state_dict())


def least_seconds(call):
    first = timeit.timeit(call, number=1)
    return min(timeit.repeat(call, number=1, repeat=max(3, min(2000, round(SECONDS_PER_CALL / first)))))


def built(commit):
    name = subprocess.check_output(["git", "rev-parse", "--short", f"{commit}^{{commit}}"], cwd=ROOT, text=True).strip()
    target = ROOT / "build/earlier" / name
    if not target.exists():
        with tempfile.TemporaryDirectory() as source:
            archive = subprocess.check_output(["git", "archive", name], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
            install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", target, source]
            subprocess.run(install, env=os.environ | {"STATSTOCH_CUDA": "OFF"}, check=True)
    return target


def times_of(package=None):
    """In a process of its own. Without the site module, the editable install cannot hide the earlier `package`."""
    if package is None:
        return json.loads(subprocess.check_output([sys.executable, __file__]))
    path = os.pathsep.join([str(package), sysconfig.get_path("purelib")])
    return json.loads(subprocess.check_output([sys.executable, "-S", __file__], env=os.environ | {"PYTHONPATH": path}))


def compare(commit):
    from statstoch.base.text import format_table

    earlier = built(commit)
    now, then = zip(*((times_of(), times_of(earlier)) for _ in range(ROUNDS)), strict=True)
    rows = []
    for name in then[0]:
        ours, theirs = (min(times[name] for times in rounds) for rounds in (now, then))
        remark = ", slower" if ours > SLOWER * theirs else ""
        rows.append([name, f"{1e3 * ours:.3g}", f"{1e3 * theirs:.3g}", f"{ours / theirs:.2f}{remark}"])
    print(format_table(["call", "ms now", f"ms at {commit}", "ratio"], rows))


if sys.argv[1:]:
    compare(sys.argv[1])
else:
    warnings.simplefilter("ignore")
    print(json.dumps({name: least_seconds(call) for name, call in everyday_calls().items()}))
