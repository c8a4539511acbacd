"""What makes the methods torch optimizers: options, groups, closures."""
