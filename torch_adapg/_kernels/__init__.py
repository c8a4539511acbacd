"""Each pass over the tensors, as a stateless function. A name ending in _ writes in place.

Each uses a compiled loop where one applies, and else torch operations, which are the reference.
"""
