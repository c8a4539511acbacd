"""The test for a changing closure, and warnings about misuse."""
