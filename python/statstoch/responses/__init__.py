"""Responses to a change, by Monte Carlo with error bars."""
