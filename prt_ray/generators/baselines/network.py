"""A small ReLU network, trained on squared error with Adam.

Products go through `einsum`, which never calls BLAS: BLAS may add in another order with another
thread count, and one changed bit would change every later case.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

MOMENTUM, SMOOTHING, EPSILON = 0.9, 0.999, 1e-8


class Network:
    """Maps rows of `widths[0]` numbers to rows of `widths[-1]`, with ReLU between its layers."""

    def __init__(
        self, widths: Sequence[int], random: np.random.Generator, deviation: float | None = None
    ) -> None:
        """Weights start Gaussian with `deviation`, or else with one that suits training."""
        shapes = list(pairwise(widths))
        # One array holds all parameters and one their gradient, so that Adam takes few calls.
        self._parameters = np.zeros(sum((ins + 1) * outs for ins, outs in shapes), np.float32)
        self._gradient, self._mean, self._square = np.zeros((3, len(self._parameters)), np.float32)
        self._layers = _layers(self._parameters, shapes)
        self._layer_gradients = _layers(self._gradient, shapes)
        self._steps = 0
        for weights, _ in self._layers:
            weights[:] = random.normal(0, deviation or (3 * len(weights)) ** -0.5, weights.shape)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return self._activations(inputs)[-1]

    def train(self, inputs: np.ndarray, targets: np.ndarray, rate: float) -> float:
        """Take one step towards `targets`, and return the mean squared error before it."""
        *activations, outputs = self._activations(inputs)
        errors = outputs - targets.astype(np.float32)
        slope = errors * (2 / errors.size)
        for depth in reversed(range(len(self._layers))):
            of_weights, of_biases = self._layer_gradients[depth]
            np.einsum("ni,no->io", activations[depth], slope, out=of_weights)
            slope.sum(axis=0, out=of_biases)
            if depth:
                slope = np.einsum("no,io->ni", slope, self._layers[depth][0])
                slope *= activations[depth] > 0
        self._descend(rate)
        return float(np.square(errors).mean())

    def _activations(self, inputs: np.ndarray) -> list[np.ndarray]:
        found = [inputs.astype(np.float32)]
        for depth, (weights, biases) in enumerate(self._layers, 1):
            sums = np.einsum("ni,io->no", found[-1], weights) + biases
            found.append(sums if depth == len(self._layers) else np.maximum(sums, 0))
        return found

    def _descend(self, rate: float) -> None:
        self._steps += 1
        # The offset keeps an idle unit's averages from decaying into subnormals, which are slow.
        gradient = self._gradient + 1e-15
        self._mean += (1 - MOMENTUM) * (gradient - self._mean)
        self._square += (1 - SMOOTHING) * (gradient**2 - self._square)
        rate *= math.sqrt(1 - SMOOTHING**self._steps) / (1 - MOMENTUM**self._steps)
        self._parameters -= rate * self._mean / (np.sqrt(self._square) + EPSILON)


def _layers(flat: np.ndarray, shapes: list[tuple[int, int]]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each layer's weights and biases, as views of `flat`."""
    layers = []
    for ins, outs in shapes:
        block, flat = np.split(flat, [(ins + 1) * outs])
        layers.append((block[:-outs].reshape(ins, outs), block[-outs:]))
    return layers
