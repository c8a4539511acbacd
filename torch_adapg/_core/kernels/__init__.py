"""Each pass over the tensors, as a stateless function. A name ending in _ writes in place."""
