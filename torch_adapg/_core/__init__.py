"""The optimizers, in layers. `docs/architecture.md` has the map."""
