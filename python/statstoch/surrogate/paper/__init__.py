"""Qi and Harlim's closure of the reduced equations."""
