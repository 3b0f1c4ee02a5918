"""The anchored closure of a spectral system, whose modes share their weights."""
