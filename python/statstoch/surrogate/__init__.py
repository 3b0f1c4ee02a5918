"""Reduced equations, closures and forecasts."""

import sys

from . import coverage

# Pickles look for UnresolvedWarning under this name.
sys.modules[f"{__name__}.unresolved"] = coverage
