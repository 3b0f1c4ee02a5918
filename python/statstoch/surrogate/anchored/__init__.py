"""The anchored closure of the reduced equations."""
