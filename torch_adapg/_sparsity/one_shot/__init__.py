"""Pruning with no training: each layer in turn is fitted to the dense model on some data."""
