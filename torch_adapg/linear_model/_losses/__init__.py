"""Weighted mean losses of the scores, with their derivatives."""

from .base import Loss, LossWithDual
from .classification import Logistic, Multinomial
from .regression import Huber, Poisson, Squared
