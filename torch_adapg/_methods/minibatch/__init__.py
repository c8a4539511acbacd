"""Steps on mini-batches, and the rule for their length."""
