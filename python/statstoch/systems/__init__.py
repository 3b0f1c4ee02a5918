"""Descriptions of dynamical systems, and their integration."""
