"""Limits on memory and on loops that mean the same wherever they apply."""

# In entries.
SMALL_TEMPORARY = 2**20  # Costs next to nothing, so longer work is cut into parts of this size.
LARGE_TEMPORARY = 2**24  # For a large matrix product, which smaller parts would slow down.

# A loop with a stopping test of its own ends after so many passes, should that test never hold.
LOOP_LIMIT = 100

# A convolution's kernel has fewer taps or fewer input channels. A stack of experts has not.
MOST_TAPS = 16
