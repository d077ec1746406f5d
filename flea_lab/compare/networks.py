"""Wadghiri and Idri's three networks, on a CPU. Import this only where the `neural` extra is installed.

The outputs, one for each five minutes, are changes from the latest reading. Adam, the one-cycle schedule and
batches of 128 are our choice.
"""

import copy
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

Kind = Literal["lstm", "gru", "cnn"]
Doubles = NDArray[np.float64]
Samples = tuple[Doubles, Doubles]  # inputs [row, step, channel] and targets [row, output]

_CELLS = 32
_FILTERS = 256
_PATIENCE = 10  # epochs without a better validation error


class _Recurrent(nn.Module):
    def __init__(self, layer: nn.Module, outputs: int) -> None:
        super().__init__()
        self.layer, self.dense = layer, nn.Linear(_CELLS, outputs)

    def forward(self, steps: torch.Tensor) -> torch.Tensor:
        result: torch.Tensor = self.dense(self.layer(steps)[0][:, -1])
        return result


class _Convolutional(nn.Module):
    """Two convolutions of width two, a pooling of two, and a dense layer."""

    def __init__(self, steps: int, channels: int, outputs: int) -> None:
        super().__init__()
        # A convolution of width two is a linear layer applied to each pair of neighbouring steps.
        self.first, self.second = nn.Linear(2 * channels, _FILTERS), nn.Linear(2 * _FILTERS, _FILTERS)
        self.dense = nn.Linear((steps - 2) // 2 * _FILTERS, outputs)

    def forward(self, steps: torch.Tensor) -> torch.Tensor:
        for layer in (self.first, self.second):
            steps = torch.relu(layer(torch.cat([steps[:, :-1], steps[:, 1:]], dim=2)))
        result: torch.Tensor = self.dense(torch.maximum(steps[:, :-1:2], steps[:, 1::2]).flatten(1))
        return result


@dataclass(frozen=True)
class _Scale:
    mean: Doubles
    spread: Doubles

    @staticmethod
    def of(values: Doubles) -> "_Scale":
        """One mean and spread for each entry of the last axis."""
        columns = values.reshape(-1, values.shape[-1])
        spread = columns.std(axis=0)
        return _Scale(columns.mean(axis=0), np.where(spread > 1e-9, spread, 1.0))

    def __call__(self, values: Doubles) -> torch.Tensor:
        return torch.from_numpy(((values - self.mean) / self.spread).astype(np.float32))


@dataclass(frozen=True)
class Network:
    module: nn.Module
    input_scale: _Scale
    target_scale: _Scale

    @property
    def size(self) -> int:
        return sum(weights.numel() for weights in self.module.parameters())

    def predict(self, inputs: Doubles) -> Doubles:
        """[row, output], in the targets' own units."""
        scaled: Doubles = _outputs(self.module, self.input_scale(inputs)).numpy().astype(np.float64)
        return scaled * self.target_scale.spread + self.target_scale.mean


def _outputs(module: nn.Module, inputs: torch.Tensor) -> torch.Tensor:
    with torch.no_grad():
        return torch.cat([module(part) for part in inputs.split(2048)])


def _build(kind: Kind, steps: int, channels: int, outputs: int) -> nn.Module:
    if kind == "cnn":
        return _Convolutional(steps, channels, outputs)
    layer = nn.LSTM if kind == "lstm" else nn.GRU
    return _Recurrent(layer(channels, _CELLS, batch_first=True), outputs)


def fit_network(
    kind: Kind, train: Samples, validation: Samples | None, *, epochs: int, seed: int, batch: int = 128
) -> Network:
    """Adam on squared error, in a one-cycle schedule. The epoch that does best on `validation` is kept.

    Inputs and targets are standardised here, on the training rows.
    """
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    input_scale, target_scale = _Scale.of(train[0]), _Scale.of(train[1])
    inputs, targets = input_scale(train[0]), target_scale(train[1])
    module = _build(kind, inputs.shape[1], inputs.shape[2], targets.shape[1])
    optimiser = torch.optim.Adam(module.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 0.003 if kind == "cnn" else 0.02, total_steps=epochs * -(-len(inputs) // batch) + 1
    )
    best, best_error, best_epoch = module, np.inf, 0
    for epoch in range(epochs):
        for rows in torch.randperm(len(inputs)).split(batch):
            optimiser.zero_grad()
            nn.functional.mse_loss(module(inputs[rows]), targets[rows]).backward()
            optimiser.step()
            schedule.step()
        if validation is None or not len(validation[0]):
            continue
        errors = _outputs(module, input_scale(validation[0])) - target_scale(validation[1])
        if (error := float(errors.square().mean())) < best_error:
            best, best_error, best_epoch = copy.deepcopy(module), error, epoch
        elif epoch - best_epoch >= max(_PATIENCE, epochs // 4):
            break
    return Network(best, input_scale, target_scale)


def warm_up() -> None:
    """PyTorch loads a second or two of modules at its first optimiser, which is no part of a fit's time."""
    torch.set_num_threads(1)
    torch.optim.Adam(nn.Linear(1, 1).parameters())
