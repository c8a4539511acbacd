"""The one model of rounding. Each error is in units of eps times the size of a result's terms."""

SUM_ERROR = 4.0  # One sum has this, such as an entry of a gradient.
CHAIN_ERROR = 16.0  # Several in a row may have this, such as a loss or a whole step.
BEYOND_ROUNDING = 100.0  # A larger difference is real, and may be held against the user's code.
