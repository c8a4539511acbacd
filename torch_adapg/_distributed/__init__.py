"""Sums over ranks, and what each rank holds of a model."""
