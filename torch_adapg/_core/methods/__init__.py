"""The plain, accelerated and mini-batch methods, which know nothing of each other."""
