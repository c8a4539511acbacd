"""A problem f + g, as the methods and the stopping test see it."""
