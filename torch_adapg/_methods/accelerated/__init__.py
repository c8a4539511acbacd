"""Safeguarded quasi-Newton steps in a diagonal metric."""
