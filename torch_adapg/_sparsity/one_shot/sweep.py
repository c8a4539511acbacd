"""Goes through the layers in the order of their use, and prunes each after those before it."""

from collections.abc import Collection, Iterator
from functools import partial

import torch
from torch import Tensor

from ..._progress import Progress
from ..._structure.couplings import Coupling, Member
from ..patterns import Entries, Filters, Pattern, RunsOfInputs
from ..scores import sampled
from ..selection import apportion, lowest, lowest_in_runs, sample_stride
from ..targets import Targets
from .calibration import Calibration
from .layer_fit import LayerFit, Selection

ROUNDS = 16  # A layer's units go in so many rounds, each followed by a refit.


class Sweep:
    def __init__(self, calibration: Calibration, targets: Targets, progress: bool | None) -> None:
        self._calibration = calibration
        self._targets = targets
        self._shows_progress = progress

    def run(self, pattern: Pattern, sparsity: float) -> None:
        """The model changes only at the end."""
        if isinstance(pattern, Filters):
            self._prune_units({c: pattern.units_going(c, sparsity) for c in self._targets.units()})
        elif isinstance(pattern, Entries):
            self._prune_entries(pattern, sparsity)

    def _prune_entries(self, pattern: Entries, sparsity: float) -> None:
        weights = self._targets.chosen()
        zeros = dict(zip(weights, apportion([*map(torch.numel, weights)], sparsity)))
        for stage in self._stages(zeros):
            for weight, fit in self._fits(stage).items():
                select: Selection = partial(_lowest_entries, zeros[weight])
                if isinstance(pattern, RunsOfInputs):
                    select = partial(_lowest_in_runs, pattern)
                self._keep(weight, fit.solve(select))
        self._calibration.commit()

    def _prune_units(self, counts: dict[Coupling, int]) -> None:
        """The layers that read a unit learn to do without it. Then its filters can go too."""
        reads: dict[Tensor, list[tuple[Coupling, Member]]] = {}
        for coupling in filter(counts.get, counts):
            for member in self._calibration.readers(coupling):
                reads.setdefault(member.tensor, []).append((coupling, member))
        heads = [each for each, count in counts.items() if count and each.are_heads]
        sensitivities = self._calibration.sensitivities(heads)
        going: dict[Coupling, Tensor] = {}
        for stage in self._stages(reads):
            undecided = {c: None for weight in stage for c, _ in reads[weight] if c not in going}
            # The channels of a residual stream have later readers too, which have a say.
            later = [
                member.tensor for each in undecided for member in self._calibration.readers(each)
            ]
            fits = self._fits(dict.fromkeys([*stage, *later]))
            for weight, fit in fits.items():
                for coupling, member in reads[weight]:
                    if coupling in going:
                        fit.drop(self._columns(member)[going[coupling]].flatten())
            for coupling in undecided:
                going[coupling] = self._drop_cheapest(
                    coupling, counts[coupling], fits, sensitivities.get(coupling)
                )
            for weight in stage:
                self._keep(weight, fits[weight].solve())
        self._calibration.commit()
        for coupling, units in going.items():
            for member in coupling.parameters:
                member.tensor.masked_fill_(member.entries(units), 0)

    def _drop_cheapest(
        self,
        coupling: Coupling,
        count: int,
        fits: dict[Tensor, LayerFit],
        sensitivity: Tensor | None,
    ) -> Tensor:
        """A mask of the units that have been dropped from the fits of all their readers."""
        readers = [
            (fits[each.tensor], self._columns(each)) for each in self._calibration.readers(coupling)
        ]
        going = torch.zeros(len(coupling), dtype=torch.bool, device="cpu")
        # A reader's errors count as shares of its outputs. A head's start at its sensitivity, and
        # rise when a head that could have replaced it goes.
        factors = [1 / fit.output_energy.cpu() for fit, _ in readers]
        if sensitivity is not None:
            factors = [sensitivity / fit.costs(columns).cpu() for fit, columns in readers]
        rounds = min(ROUNDS, count)
        for done in range(1, rounds + 1):
            shares = [
                factor * fit.costs(columns).cpu()
                for factor, (fit, columns) in zip(factors, readers)
            ]
            costs = torch.stack(shares).nan_to_num(0, 0).sum(0).masked_fill(going, torch.inf)
            units = costs.argsort(stable=True)[: count * done // rounds - int(going.sum())]
            going[units] = True
            for fit, columns in readers:
                fit.drop(columns[units].flatten())
        return going

    def _columns(self, member: Member) -> Tensor:
        """For each unit, its columns in a reader's matrices. A kernel has them for each tap."""
        _, _, *taps, channels = self._arranged(member.tensor).shape
        starts = torch.arange(torch.Size(taps).numel(), device="cpu") * channels
        return (member.places[:, None] + starts[:, None]).flatten(1).to(member.tensor.device)

    def _stages(self, weights: Collection[Tensor]) -> Iterator[list[Tensor]]:
        stages = self._calibration.stages(weights)
        with Progress("prune", len(stages), self._shows_progress) as bar:
            for stage in stages:
                yield stage
                bar.advance()

    def _fits(self, weights: Collection[Tensor]) -> dict[Tensor, LayerFit]:
        moments = self._calibration.moments(weights)
        fits = {}
        for weight in weights:
            if not (weight.isfinite().all() and moments[weight].are_finite()):
                raise ValueError(
                    f"{self._targets.names[weight]}, its inputs or its outputs have a NaN or an "
                    f"infinity. Check the data. If float16 has overflowed, use bfloat16."
                )
            fits[weight] = LayerFit(self._arranged(weight).flatten(2), moments.pop(weight))
        return fits

    def _keep(self, weight: Tensor, matrices: Tensor) -> None:
        values = torch.empty_like(weight)
        arranged = self._calibration.layouts[weight].arranged(values)
        arranged.copy_(matrices.view(arranged.shape))
        if not values.isfinite().all():
            raise ValueError(f"the refitted {self._targets.names[weight]} overflows {weight.dtype}")
        self._calibration.keep(weight, values)

    def _arranged(self, weight: Tensor) -> Tensor:
        return self._calibration.layouts[weight].arranged(weight)


def _lowest_entries(zeros: int, scores: Tensor, progress: float) -> Tensor:
    """Only the last mask needs an exact count."""
    if progress < 1:
        sample = scores.flatten()[:: sample_stride(scores.numel(), 2**14)]
        rank = int(progress * zeros * len(sample) / scores.numel())
        return scores < sample.kthvalue(rank + 1).values

    ((_, mask),) = lowest(sampled, {scores: scores.numel()}, zeros)
    return mask


def _lowest_in_runs(pattern: RunsOfInputs, scores: Tensor, progress: float) -> Tensor:
    return lowest_in_runs(scores, 2, pattern.kept, pattern.length, progress)
