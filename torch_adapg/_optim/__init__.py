"""The torch optimizers: their options, their groups and their closures."""
