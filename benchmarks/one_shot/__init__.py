"""Pruning with no training, beside SparseGPT and Torch-Pruning."""
