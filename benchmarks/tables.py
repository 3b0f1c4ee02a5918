"""Reading a plain table of 500,000 rows, beside pandas."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import statstoch as ss
from statstoch.diagnostics.timing import print_ratios

times = np.arange(500_000) / 100
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "forcing.csv"
    for name, digits in (("six digits", "%.6f"), ("all digits", None)):
        pd.DataFrame({"time": times, "forcing": 8 + np.sin(times)}).to_csv(path, index=False, float_format=digits)
        print_ratios(
            f"read_csv, {name}", {"pandas": lambda: pd.read_csv(path), "load_series": lambda: ss.load_series(path)}
        )
