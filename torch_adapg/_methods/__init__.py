"""The plain, momentum, accelerated and mini-batch methods, which know nothing of each other."""
