"""Penalties on the coefficients."""

from .base import Penalty
from .elastic_net import GroupElasticNet, GroupElasticNetProx
from .options import read_penalty
from .separable import GroupSubset, SeparablePenalty
