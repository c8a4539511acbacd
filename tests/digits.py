"""scikit-learn's digits. The first 1,500 are for training."""

import torch
from sklearn.datasets import load_digits

PIXELS, DIGITS = map(torch.tensor, load_digits(return_X_y=True))
PIXELS = PIXELS.float() / 16


def held_out_accuracy(model):
    scores = model.eval()(PIXELS[1500:].to(next(model.parameters()).device))
    return (scores.argmax(1).cpu() == DIGITS[1500:]).float().mean()
