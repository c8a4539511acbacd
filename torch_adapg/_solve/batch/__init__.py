"""Many independent problems, stepped side by side."""
