"""What a model is made of: its kinds of layers, and the channels that can only go together."""
