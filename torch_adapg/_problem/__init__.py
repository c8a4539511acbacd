"""A problem f + g, as the methods and the stopping test see it."""

from .buffers import (
    Buffer,
    Buffers,
    LastEvaluation,
    Number,
    OptionalBuffer,
    StepBuffers,
)
from .equilibration import PROBE_EXPONENT, Scaling, equilibrate
from .flattening import flattened
from .neighbourhood import Neighbourhood
from .report import Report, Status
from .secant import Secant, describe_fault, measure
from .terms import (
    CompositeTerm,
    Prefixed,
    ScaledBuffers,
    TermBuffers,
    adjoint_sum,
    composite_value,
    replicated_sum,
    scaled_norms,
)
from .variables import (
    LONG_STEP_EXPONENT,
    NO_OPTIONS,
    BatchOptions,
    Closure,
    Evaluation,
    Group,
    Problem,
    Scale,
    Settings,
    Variable,
)
