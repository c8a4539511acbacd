"""Weighted mean losses of the scores, with their derivatives."""
