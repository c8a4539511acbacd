"""A problem f + g, as the methods and the stopping test see it."""

from .buffers import PAST_GRADIENT, Buffer, Buffers, LastEvaluation, LastPoint, Number
from .equilibration import SHORTEST_PROBE, equilibrate
from .flattening import flattened
from .neighbourhood import Neighbourhood
from .report import Report, Status
from .secant import Secant, measure
from .variables import LONG_STEP, Closure, Evaluation, Group, Problem, Scale, Settings, Variable
