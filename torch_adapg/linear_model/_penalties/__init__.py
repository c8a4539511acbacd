"""Penalties on the coefficients."""

from .base import Penalty
from .elastic_net import GroupElasticNet, GroupElasticNetProx
from .folded_concave import FoldedConcave
from .options import flag, read_penalty
from .separable import GroupSubset, SeparablePenalty
