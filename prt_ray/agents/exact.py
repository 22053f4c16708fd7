"""Runs a network's layers on many rows at once, with the bits that each row gets alone.

A batched matrix product sums in another order than a single row's, and one rounding error can
change a verdict. Which faster form keeps the bits depends on the CPU and the torch build, so each
form is tried on random rows before it is used.
"""

from collections.abc import Callable, Iterator

import torch
from torch import nn

Layer = Callable[[torch.Tensor], torch.Tensor]

# Below this many multiply-adds a row, `baddbmm` leaves BLAS for a kernel of its own.
_SMALLEST_BLAS_PRODUCT = 400
# Padding in blocks of this many outputs keeps each real one's place in a vector register.
_BLOCK = 16
_PROBE_ROWS = 64


def batched(layers: list[Layer], inputs: int, lanes: int) -> list[Layer]:
    """`layers`, which take (1, inputs), as layers that take (1 to lanes, 1, inputs)."""
    random = torch.Generator().manual_seed(0)
    chosen = []
    for layer in layers:
        rows = torch.randn(max(lanes, _PROBE_ROWS), 1, inputs, generator=random)
        fallback = _row_by_row(layer)
        expected = fallback(rows)
        exact = (form for form in _forms(layer, lanes) if _agrees(form, rows, expected, lanes))
        chosen.append(next(exact, fallback))
        inputs = expected.shape[-1]
    return chosen


def _row_by_row(layer: Layer) -> Layer:
    # A copy is aligned in memory as a lone row is, and BLAS may choose its kernel by that.
    return lambda rows: torch.stack([layer(row.clone()) for row in rows])


def _forms(layer: Layer, lanes: int) -> Iterator[Layer]:
    """Ways to batch a layer, the fastest first."""
    if isinstance(layer, nn.Linear):
        yield _product_per_row(layer, lanes, padding=0)
        blocks = _SMALLEST_BLAS_PRODUCT // (layer.in_features * _BLOCK) + 1
        yield _product_per_row(layer, lanes, padding=blocks * _BLOCK)
    else:
        yield layer.forward if isinstance(layer, nn.Module) else layer


def _product_per_row(layer: nn.Linear, lanes: int, padding: int) -> Layer:
    """One call that makes a separate product for each row, after `padding` unused outputs."""
    weight = nn.functional.pad(layer.weight, (0, 0, padding, 0))
    bias = torch.zeros(len(weight))
    if layer.bias is not None:
        bias[padding:] = layer.bias
    weights = [weight.T.expand(count, -1, -1) for count in range(lanes + 1)]
    if not padding:
        return lambda rows: torch.baddbmm(bias, rows, weights[rows.shape[0]])
    return lambda rows: torch.baddbmm(bias, rows, weights[rows.shape[0]]).narrow_copy(
        2, padding, layer.out_features
    )


def _agrees(form: Layer, rows: torch.Tensor, expected: torch.Tensor, lanes: int) -> bool:
    """Whether it gives the expected bits at every batch size."""
    for count in range(1, lanes + 1):
        batches = rows[: max(count, _PROBE_ROWS)].split(count)
        got = torch.cat([form(batch.clone()) for batch in batches])
        if not torch.equal(got.view(torch.int32), expected[: len(got)].view(torch.int32)):
            return False
    return True
