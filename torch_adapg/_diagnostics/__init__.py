"""What the loop around the optimizer does: its closure, its clipping, and its mistakes."""
