"""Restarted primal-dual steps for f + g + Σ hᵢ(Aᵢx)."""
