"""A problem f + g as the methods and the judges see it."""
