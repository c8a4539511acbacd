"""A second-order method for problems with terms, whose matrices fit in memory."""
