"""The solvers. `table.py` says which of them takes which problem."""
