"""Print the oldest release of each requirement that the package allows, apart from torch."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
print(*(line.replace(">=", "==") for line in project["dependencies"] if not line.startswith("torch")))
