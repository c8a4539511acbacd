"""When a run on a fixed objective has converged, stalled or diverged."""
