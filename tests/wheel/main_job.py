"""From users' files to a trained, saved, scored and drawn forecast, with nothing but the installed package."""

import os
import tempfile
from pathlib import Path

import numpy as np
import statstoch as ss
import xarray as xr
from statstoch.cli import main

FORMATS = Path(__file__).resolve().parents[1] / "formats"
assert "site-packages" in ss.__file__

with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    steady = ss.equilibrium(ss.Lorenz96(), members=512)
    steady.save("steady.nc")
    u0 = ss.load_equilibrium("steady.nc").sample(8192, 0.7, 1.3)
    xr.Dataset({"state": (("location", "member"), u0.T)}).to_netcdf("start.nc")
    Path("forcing.csv").write_text("date,forcing\n2001-01-01,8\n2001-01-06,9\n")
    Path("small.toml").write_text('[equilibrium]\nfile = "steady.nc"\n[data]\nruns = 8\nmembers = 256\n')
    scenario = "--forcing forcing.csv --time-unit 5d --duration 1"
    for line in (
        f"simulate {scenario} --initial start.nc -o truth.nc --plot truth.png",
        f"forecast {scenario} --history truth.nc --start 0 -o forecast.nc --plot forecast.png",
        "evaluate --files forecast.nc truth.nc",
        "train --config small.toml --epochs 2 -o model.safetensors",
        "forecast --model model.safetensors --duration 0.1",
    ):
        assert main([*line.split(), "--quiet", "--traceback"]) == 0, line
    errors = ss.response_error(ss.load_statistics("forecast.nc"), ss.load_statistics("truth.nc"), steady)
    assert max(errors.values()) < 0.2, errors
    assert Path("truth.nc").read_bytes().startswith(b"\x89HDF")
    assert ss.load_statistics(FORMATS / "statistics-1.nc").attrs["members"] == 12
print(f"The main job runs on NumPy {np.__version__} and xarray {xr.__version__}.")
