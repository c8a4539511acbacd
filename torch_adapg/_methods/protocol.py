"""What an optimizer asks of a method. Nothing else of a method is used outside its own files."""

from abc import abstractmethod
from typing import Any, ClassVar, Protocol

from .._problem import Evaluation, Problem, Report, Status, StepBuffers


class Method(Protocol):
    """A dataclass whose fields are its numbers. They are saved by name, and each has a default.

    A field is a number, a string, a tuple of those, or another such dataclass. One whose name
    begins with an underscore is not saved, so `settle` has to make it needless.

    Attributes:
        Buffers: What it keeps for each variable. On a fixed objective, a `LastEvaluation`.
        accelerate: The value of that option which selects it.
        stochastic: Whether f may change between steps. Such a method has no stopping test, and
            applies weight decay itself.
        line_search: Whether a step compares losses at trial points, which takes a closure.
        has_metric: Whether it copes with badly scaled data.
    """

    Buffers: ClassVar[type[StepBuffers]]
    accelerate: ClassVar[bool | str] = False
    stochastic: ClassVar[bool] = False
    line_search: ClassVar[bool] = False
    has_metric: ClassVar[bool] = False

    @abstractmethod
    def step(self, problem: Problem) -> Report:
        """Move the variables. If this raises, the optimizer discards the changes to the fields."""

    @property
    @abstractmethod
    def status(self) -> Status: ...

    def settle(self) -> None:
        """Bring its numbers, and those of the variables, up to date with the last step."""
        return

    def in_metric(self, evaluation: Evaluation) -> Evaluation:
        """Give each variable the scale in which this method steps it."""
        return evaluation

    def after_failed_check(self) -> None:
        """The run looked converged or stuck, and the optimality check did not confirm that."""
        return

    def continue_from(self, previous: Any) -> None:
        """Take over what still holds from the method that this one replaces in mid-run."""
        return
