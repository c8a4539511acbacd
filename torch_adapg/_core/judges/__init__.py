"""Verdicts on a run, from the reports of its method."""
