"""Test suites, published responses, scores and figures."""
