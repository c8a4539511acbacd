"""The solvers. Each says in `supports` what it needs of a loss and a penalty."""
