"""Which solver takes which problem."""

import numpy as np
import pytest

from torch_adapg import _compiled, prox
from torch_adapg.linear_model import ElasticNet, Lasso, SparseLogisticRegression
from torch_adapg.linear_model._solvers import path, table

from ..linear_problems import make_data

pytestmark = pytest.mark.skipif(bool(_compiled.LOAD_ERROR), reason=_compiled.LOAD_ERROR)
TALL, TARGET = make_data(400, 40)
WIDE = make_data(400, 700)[0]
CLASSES = np.arange(400) % 10
RIDGE = SparseLogisticRegression(0.1, l1_ratio=0)
FITS = {
    "GramSolver": lambda: Lasso().path(TALL, TARGET),
    "RowSpaceSolver": lambda: RIDGE.fit(WIDE, CLASSES),
    "MatrixProducts": lambda: RIDGE.fit(TALL, CLASSES),
    "CoordinateDescent": lambda: Lasso(0.1).fit(TALL, TARGET),
    "ProximalNewton": lambda: _compiled.allowed(False)(Lasso(0.1).fit)(TALL, TARGET),
    "FullGradientSolver": lambda: ElasticNet(0.1, prox=prox.L1(1.0)).fit(TALL, TARGET),
}


@pytest.mark.parametrize("name", [row.solver.__name__ for row in table.SOLVERS])
def test_every_row_takes_some_problem(name, monkeypatch):
    chosen = []

    def build_and_note(case):
        chosen.append(table.choose(case).solver.__name__)
        return table.build_solver(case)

    monkeypatch.setattr(path, "build_solver", build_and_note)
    FITS[name]()
    assert chosen[-1] == name
