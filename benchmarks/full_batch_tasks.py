"""Networks that train on all their data at once. Each function gives a model and its loss."""

import math
from collections.abc import Callable
from itertools import pairwise

import torch
from sklearn.datasets import load_diabetes, load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss, normalize

Task = tuple[nn.Module, Callable[[], Tensor]]


def perceptron(activation: type[nn.Module], *widths: int) -> nn.Sequential:
    layers = [each for pair in pairwise(widths) for each in (nn.Linear(*pair), activation())]
    return nn.Sequential(*layers[:-1])


def derivative(values: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


def curve() -> Task:
    """Two waves, fitted with ReLU."""
    model = perceptron(nn.ReLU, 1, 64, 64, 1)
    x = torch.linspace(-1, 1, 200)[:, None]
    y = torch.sin(8 * x) + 0.3 * torch.sin(20 * x)
    return model, lambda: mse_loss(model(x), y)


def poisson_equation() -> Task:
    """−u″ = k² sin kx, with u = 0 at both ends."""
    model = perceptron(nn.Tanh, 1, 32, 32, 1)
    x = torch.linspace(-1, 1, 64)[:, None].requires_grad_()
    k = 2 * math.pi

    def loss() -> Tensor:
        u = model(x)
        residual = derivative(derivative(u, x), x) + k * k * torch.sin(k * x)
        return residual.square().mean() + 10 * u[[0, -1]].square().mean()

    return model, loss


def autoencoder() -> Task:
    model = perceptron(nn.Tanh, 64, 32, 6, 32, 64)
    pixels = torch.tensor(load_digits().data[:500]).float() / 16
    return model, lambda: mse_loss(model(pixels), pixels)


def classifier() -> Task:
    """Its ridge term keeps the least loss above zero, where a ratio would mean nothing."""
    model = perceptron(nn.ReLU, 64, 32, 32, 10)
    pixels, classes = (torch.tensor(each[:700]) for each in load_digits(return_X_y=True))
    pixels = pixels.float() / 16

    def loss() -> Tensor:
        ridge = sum(p.square().sum() for p in model.parameters())
        return cross_entropy(model(pixels), classes) + 1e-4 * ridge

    return model, loss


def surface() -> Task:
    model = perceptron(nn.GELU, 2, 32, 32, 32, 1)
    points = 2 * torch.rand(400, 2) - 1
    heights = (3 * points[:, :1]).sin() * (4 * points[:, 1:]).cos() + points.prod(1, keepdim=True)
    return model, lambda: mse_loss(model(points), heights)


def raw_table() -> Task:
    """The diabetes table, with its columns and its target as measured."""
    model = perceptron(nn.Softplus, 10, 16, 1)
    table, target = map(torch.Tensor, load_diabetes(return_X_y=True, scaled=False))
    return model, lambda: mse_loss(model(table)[:, 0], target)


def burgers_equation() -> Task:
    """u_t + u·u_x = 0.05·u_xx, from u = −sin πx, with u = 0 at both ends."""
    model = perceptron(nn.Tanh, 2, 20, 20, 20, 1)
    inside = (torch.rand(300, 2) * torch.tensor([2, 1]) - torch.tensor([1, 0])).requires_grad_()
    line = torch.linspace(0, 1, 30)
    sides = (2 * line - 1, 0 * line), (0 * line - 1, line), (0 * line + 1, line)
    edge = torch.cat([torch.stack(side, 1) for side in sides])

    def loss() -> Tensor:
        u = model(inside)[:, 0]
        u_x, u_t = derivative(u, inside).unbind(1)
        residual = u_t + u * u_x - 0.05 * derivative(u_x, inside)[:, 0]
        return residual.square().mean() + mse_loss(model(edge)[:, 0], -(math.pi * edge[:, 0]).sin())

    return model, loss


def graph_network() -> Task:
    """Two graph convolutions on six communities, with a ridge term."""
    classes = torch.arange(300) % 6
    edges = torch.rand(300, 300) < torch.where(classes[:, None] == classes, 0.05, 0.004)
    edges = (edges | edges.T | torch.eye(300, dtype=torch.bool)).float()
    weights = edges.sum(1).rsqrt()
    mixing = weights[:, None] * edges * weights
    words = torch.rand(300, 100) < 0.04 + 0.05 * (torch.rand(6, 100) < 0.15)[classes]
    features = mixing @ normalize(words.float(), 1, 1)
    model = perceptron(nn.ReLU, 100, 16, 6)

    def loss() -> Tensor:
        ridge = sum(p.square().sum() for p in model.parameters())
        return cross_entropy(mixing @ model(features), classes) + 1e-5 * ridge

    return model, loss


def convolutional() -> Task:
    """It takes the noise out of digits."""
    layers = nn.Conv2d(1, 8, 3, padding=1), nn.BatchNorm2d(8), nn.SiLU()
    model = nn.Sequential(*layers, nn.Conv2d(8, 1, 3, padding=1))
    clean = torch.tensor(load_digits().images[:64, None]).float() / 16
    noisy = clean + 0.2 * torch.randn_like(clean)
    return model, lambda: mse_loss(model(noisy), clean)


TASKS = curve, poisson_equation, autoencoder, classifier, surface, raw_table
HELD_OUT = burgers_equation, graph_network, convolutional
