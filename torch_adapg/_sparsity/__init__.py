"""Gradual pruning: when, which entries, and what else makes up a channel."""
