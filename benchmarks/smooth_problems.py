"""The 35 sums of squares of Moré, Garbow and Hillstrom (ACM TOMS 7, 1981), and their starts.

Each function gives the residuals. Their data is from that paper.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

Residuals = Callable[[Tensor], Any]
PROBLEMS: dict[str, tuple[Callable[[Tensor], Tensor], list[float]]] = {}
SIZE = 10  # This is n wherever the paper leaves it open.
GRID = [j / (SIZE + 1) for j in range(1, SIZE + 1)]

BARD = "0.14 0.18 0.22 0.25 0.29 0.32 0.35 0.39 0.37 0.58 0.73 0.96 1.34 2.10 4.39"
GAUSSIAN = """0.0009 0.0044 0.0175 0.0540 0.1295 0.2420 0.3521 0.3989 0.3521 0.2420 0.1295 0.0540
    0.0175 0.0044 0.0009"""
MEYER = "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
KOWALIK = "0.1957 0.1947 0.1735 0.1600 0.0844 0.0627 0.0456 0.0342 0.0323 0.0235 0.0246"
KOWALIK_INPUTS = "4 2 1 0.5 0.25 0.167 0.125 0.1 0.0833 0.0714 0.0625"
OSBORNE_1 = """844 908 932 936 925 908 881 850 818 784 751 718 685 658 628 603 580 558 538 522 506
    490 478 467 457 448 438 431 424 420 414 411 406"""
OSBORNE_2 = """1366 1191 1112 1013 991 885 831 847 786 725 746 679 608 655 616 606 602 626 651 724
    649 649 694 644 624 661 612 558 533 495 500 423 395 375 372 391 396 405 428 429 523 562 607 653
    672 708 633 668 645 632 591 559 597 625 739 710 729 720 636 581 428 292 162 98 54"""


def problem(*start: float) -> Callable[[Residuals], None]:
    def register(residuals: Residuals) -> None:
        def f(x: Tensor) -> Tensor:
            parts = residuals(x)
            return sum(r.square().sum() for r in (parts if isinstance(parts, tuple) else [parts]))

        PROBLEMS[residuals.__name__.replace("_", " ")] = f, [float(value) for value in start]

    return register


def table(x: Tensor, text: str) -> Tensor:
    return x.new_tensor([float(word) for word in text.split()])


def up_to(x: Tensor, last: int) -> Tensor:
    return torch.arange(1, last + 1).to(x)


@problem(-1.2, 1)
def rosenbrock(x: Tensor) -> Any:
    return 10 * (x[1] - x[0] ** 2), 1 - x[0]


@problem(0.5, -2)
def freudenstein_roth(x: Tensor) -> Any:
    a, b = x
    return a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b


@problem(0, 1)
def powell_badly_scaled(x: Tensor) -> Any:
    return 1e4 * x[0] * x[1] - 1, (-x).exp().sum() - 1.0001


@problem(1, 1)
def brown_badly_scaled(x: Tensor) -> Any:
    return x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2


@problem(1, 1)
def beale(x: Tensor) -> Any:
    return table(x, "1.5 2.25 2.625") - x[0] * (1 - x[1] ** up_to(x, 3))


@problem(0.3, 0.4)
def jennrich_sampson(x: Tensor) -> Any:
    i = up_to(x, 10)
    return 2 + 2 * i - (i * x[0]).exp() - (i * x[1]).exp()


@problem(-1, 0, 0)
def helical_valley(x: Tensor) -> Any:
    turn = (x[1] / x[0]).atan() / (2 * math.pi) + 0.5 * (x[0] < 0)
    return 10 * (x[2] - 10 * turn), 10 * (x[:2].norm() - 1), x[2]


@problem(1, 1, 1)
def bard(x: Tensor) -> Any:
    u = up_to(x, 15)
    return table(x, BARD) - x[0] - u / ((16 - u) * x[1] + u.minimum(16 - u) * x[2])


@problem(0.4, 1, 0)
def gaussian(x: Tensor) -> Any:
    return x[0] * (-x[1] * ((8 - up_to(x, 15)) / 2 - x[2]) ** 2 / 2).exp() - table(x, GAUSSIAN)


@problem(0.02, 4000, 250)
def meyer(x: Tensor) -> Any:
    return x[0] * (x[1] / (45 + 5 * up_to(x, 16) + x[2])).exp() - table(x, MEYER)


@problem(5, 2.5, 0.15)
def gulf(x: Tensor) -> Any:
    t = up_to(x, 99) / 100
    return (-((25 + (-50 * t.log()) ** (2 / 3) - x[1]).abs() ** x[2]) / x[0]).exp() - t


@problem(0, 10, 20)
def box_3d(x: Tensor) -> Any:
    t = up_to(x, 10) / 10
    return (-t * x[0]).exp() - (-t * x[1]).exp() - x[2] * ((-t).exp() - (-10 * t).exp())


def powell(x: Tensor) -> Any:
    a, b, c, d = x.reshape(-1, 4).T
    return a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2


@problem(3, -1, 0, 1)
def powell_singular(x: Tensor) -> Any:
    return powell(x)


@problem(-3, -1, -3, -1)
def wood(x: Tensor) -> Any:
    a, b, c, d = x
    valleys = 10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c
    return *valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5


@problem(0.25, 0.39, 0.415, 0.39)
def kowalik_osborne(x: Tensor) -> Any:
    u = table(x, KOWALIK_INPUTS)
    return table(x, KOWALIK) - x[0] * (u * u + u * x[1]) / (u * u + u * x[2] + x[3])


@problem(25, 5, -5, -1)
def brown_dennis(x: Tensor) -> Any:
    t = up_to(x, 20) / 5
    return (x[0] + t * x[1] - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2


@problem(0.5, 1.5, -1, 0.01, 0.02)
def osborne_1(x: Tensor) -> Any:
    t = 10 * (up_to(x, 33) - 1)
    return table(x, OSBORNE_1) / 1000 - x[0] - x[1:3] @ (-x[3:, None] * t).exp()


@problem(1, 2, 1, 1, 1, 1)
def biggs_exp6(x: Tensor) -> Any:
    t = up_to(x, 13) / 10
    y = (-t).exp() - 5 * (-10 * t).exp() + 3 * (-4 * t).exp()
    return x[2] * (-t * x[0]).exp() - x[3] * (-t * x[1]).exp() + x[5] * (-t * x[4]).exp() - y


@problem(1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5)
def osborne_2(x: Tensor) -> Any:
    t = (up_to(x, 65) - 1) / 10
    peaks = x[1:4] @ (-x[5:8, None] * (t - x[8:, None]) ** 2).exp()
    return table(x, OSBORNE_2) / 1000 - x[0] * (-t * x[4]).exp() - peaks


@problem(*[0] * 6)
def watson(x: Tensor) -> Any:
    powers = (up_to(x, 29)[:, None] / 29) ** (up_to(x, len(x)) - 1)
    slopes = powers[:, :-1] @ (up_to(x, len(x) - 1) * x[1:])
    return slopes - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1


@problem(*[-1.2, 1] * (SIZE // 2))
def extended_rosenbrock(x: Tensor) -> Any:
    return 10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]


@problem(*[3, -1, 0, 1] * 3)
def extended_powell(x: Tensor) -> Any:
    return powell(x)


@problem(*range(1, SIZE + 1))
def penalty_1(x: Tensor) -> Any:
    return 1e-5**0.5 * (x - 1), x @ x - 0.25


@problem(*[0.5] * SIZE)
def penalty_2(x: Tensor) -> Any:
    i, grown = up_to(x, SIZE), (x / 10).exp()
    pairs = grown[1:] + grown[:-1] - (i[1:] / 10).exp() - (i[:-1] / 10).exp()
    small = 1e-5**0.5 * torch.cat([pairs, grown[1:] - math.exp(-0.1)])
    return x[0] - 0.2, small, i.flip(0) @ x**2 - 1


@problem(*(1 - j / SIZE for j in range(1, SIZE + 1)))
def variably_dimensioned(x: Tensor) -> Any:
    total = up_to(x, SIZE) @ (x - 1)
    return x - 1, total, total**2


@problem(*[1 / SIZE] * SIZE)
def trigonometric(x: Tensor) -> Any:
    return SIZE - x.cos().sum() + up_to(x, SIZE) * (1 - x.cos()) - x.sin()


@problem(*[0.5] * SIZE)
def brown_almost_linear(x: Tensor) -> Any:
    return x[:-1] + x.sum() - SIZE - 1, x.prod() - 1


@problem(*(t * (t - 1) for t in GRID))
def boundary_value(x: Tensor) -> Any:
    return (x + x.new_tensor(GRID) + 1) ** 3 * GRID[0] ** 2 / 2 - pad(x, (1, 1)).diff(2)


@problem(*(t * (t - 1) for t in GRID))
def integral_equation(x: Tensor) -> Any:
    t = x.new_tensor(GRID)
    kernel = t.minimum(t[:, None]) * (1 - t.maximum(t[:, None]))
    return x + GRID[0] / 2 * kernel @ (x + t + 1) ** 3


@problem(*[-1] * SIZE)
def broyden_tridiagonal(x: Tensor) -> Any:
    padded = pad(x, (1, 1))
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


@problem(*[-1] * SIZE)
def broyden_banded(x: Tensor) -> Any:
    band = x.new_ones(SIZE, SIZE).tril(1).triu(-5).fill_diagonal_(0)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


@problem(*[1] * SIZE)
def linear_full_rank(x: Tensor) -> Any:
    return pad(x, (0, SIZE)) - x.mean() - 1


@problem(*[1] * SIZE)
def linear_rank_1(x: Tensor) -> Any:
    return up_to(x, 2 * SIZE) * (up_to(x, SIZE) @ x) - 1


@problem(*[1] * SIZE)
def linear_zero_columns(x: Tensor) -> Any:
    return pad(up_to(x, 2 * SIZE - 2), (1, 1)) * (up_to(x, SIZE)[1:-1] @ x[1:-1]) - 1


@problem(*(j / 9 for j in range(1, 9)))
def chebyquad(x: Tensor) -> Any:
    polynomials = [torch.ones_like(x), 2 * x - 1]
    for _ in range(len(x) - 1):
        polynomials.append(2 * (2 * x - 1) * polynomials[-1] - polynomials[-2])
    integrals = [0 if i % 2 else 1 / (1 - i * i) for i in range(1, len(x) + 1)]
    return torch.stack(polynomials[1:]).mean(1) - x.new_tensor(integrals)
