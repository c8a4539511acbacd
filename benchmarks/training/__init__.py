"""The task suite for mini-batch steps."""
