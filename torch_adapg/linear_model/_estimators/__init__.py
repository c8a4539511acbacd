"""The scikit-learn classes, which turn data and options into a problem."""
