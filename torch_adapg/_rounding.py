"""The one model of rounding."""

# In units of eps times the size of a result's terms.
SUM_ERROR = 4.0  # One sum, such as an entry of a gradient.
CHAIN_ERROR = 16.0  # Several sums in a row, such as a loss or a whole step.
BEYOND_ROUNDING = 100.0  # A larger difference is real, and may be held against the user's code.

# Sums in another order, as on a GPU, change a result by less than this share, in any dtype.
REORDERING_ERROR = 1e-4
