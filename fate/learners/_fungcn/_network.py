"""The graph convolutions, and their training. This is the only module that touches torch."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import TYPE_CHECKING, Any

import numpy as np

from fate._arrays import Floats, Ints, blocks
from fate._boundary import ProcessSetting
from fate._errors import FateError
from fate.learners._fungcn._features import Inputs

if TYPE_CHECKING:
    from torch import Tensor

# Rules of thumb, for when no batch size is given.
BATCHES = 4  # in an epoch
MAX_BATCH = 256


@dataclass(frozen=True)
class TrainingSettings:
    lr: float
    epochs: int
    batch_size: int | None
    dropout: float
    patience: int
    min_delta: float
    val_size: float


def _torch() -> Any:
    try:
        import torch
    except ImportError as error:
        raise FateError(
            "FunGCN needs torch, which could not be imported. Install the `fungcn` extra: run "
            'pip install ".[fungcn]" in your clone of fate.'
        ) from error
    return torch


_TORCH_THREADS = ProcessSetting(
    lambda: _torch().get_num_threads(), lambda threads: _torch().set_num_threads(threads)
)


def _on_one_thread[**Arguments, Result](
    function: Callable[Arguments, Result],
) -> Callable[Arguments, Result]:
    """One thread is faster for tensors this small, and gives the same sums for any `n_jobs`."""

    @wraps(function)
    def limited(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        def run() -> Result:
            try:
                _torch().set_num_threads(1)
                return function(*arguments, **options)
            finally:  # torch keeps a limit for each thread, as well as one for the process
                _torch().set_num_threads(_TORCH_THREADS.saved)

        return _TORCH_THREADS.restored_after(run)

    return limited


def initial_parameters(
    inputs: Inputs, hidden: Sequence[int], outputs: int, rng: np.random.Generator
) -> list[Floats]:
    """The embedding, the final linear map and its bias, then three arrays per convolution."""
    _, nodes, width = inputs.features.shape
    # With the final map at zero, training starts from the mean curve.
    parameters: list[Floats] = [
        rng.standard_normal((inputs.levels.shape[1], width)),
        np.zeros((nodes * hidden[-1], outputs)),
        np.zeros(outputs),
    ]
    for n_in, n_out in itertools.pairwise([width, *hidden]):
        bound = 1 / np.sqrt(n_in)
        shapes = [(n_in, n_out), (n_in, n_out), (n_out,)]
        parameters += [rng.uniform(-bound, bound, shape) for shape in shapes]
    return parameters


def _forward(
    parameters: Sequence[Tensor],
    adjacency: Tensor,
    features: Tensor,
    levels: Tensor,
    membership: Tensor,
    drop_out: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Each convolution maps the nodes' features H to relu(A H W + H V + b), for adjacency A."""
    embedding, final, final_bias, *layers = parameters
    hidden = features
    if len(embedding):
        hidden = hidden + (levels[:, None, :] * membership) @ embedding
    for neighbour_map, self_map, bias in zip(layers[::3], layers[1::3], layers[2::3], strict=True):
        # Two nodes joined with weight 1 get the same row of the adjacency, which erases their
        # difference. The second term carries each node's own features past that average.
        hidden = (adjacency @ hidden @ neighbour_map + hidden @ self_map + bias).relu()
        if drop_out:
            hidden = drop_out(hidden)
    # Adam moves every weight by about the learning rate, so the divisor lets one rate suit few
    # nodes and many.
    return hidden.flatten(1) @ final / len(adjacency) ** 0.5 + final_bias


@_on_one_thread
def predict(parameters: Sequence[Floats], adjacency: Floats, inputs: Inputs) -> Floats:
    """The outcome's standardised coefficients, n × k."""
    torch = _torch()
    tensors = [torch.tensor(array, dtype=torch.float64) for array in parameters]
    graph, features, levels, membership = map(torch.from_numpy, (adjacency, *inputs))
    return np.vstack(
        [
            _forward(tensors, graph, features[rows], levels[rows], membership).numpy()
            for rows in blocks(len(features), len(parameters[1]))
        ]
    )


@_on_one_thread
def train(
    start: Sequence[Floats],
    adjacency: Floats,
    inputs: Inputs,
    targets: Floats,
    weights: Floats,
    settings: TrainingSettings,
    rng: np.random.Generator,
) -> tuple[list[Floats], list[float]]:
    """Run Adam. Return the best epoch's parameters, and the monitored loss from epoch 0 on.

    All randomness comes from `rng`, so torch's global generator is neither read nor moved.
    """
    order = rng.permutation(len(targets))
    validation_rows, training_rows = np.split(order, [int(settings.val_size * len(order))])
    monitored_rows = validation_rows if len(validation_rows) else training_rows
    batch_size = settings.batch_size or min(math.ceil(len(training_rows) / BATCHES), MAX_BATCH)

    torch = _torch()
    with torch.enable_grad():

        def tensor(array: Any) -> Tensor:
            return torch.tensor(array, dtype=torch.float32)

        def drop_out(hidden: Tensor) -> Tensor:
            kept = rng.random(hidden.shape) >= settings.dropout
            return hidden * tensor(kept / (1 - settings.dropout))

        parameters = [tensor(array).requires_grad_() for array in start]
        graph, features, levels, membership = map(tensor, (adjacency, *inputs))
        target, weight = tensor(targets), tensor(weights / weights.mean())

        def loss(subjects: Ints, *, with_dropout: bool) -> Tensor:
            rows = torch.from_numpy(subjects)
            noise = drop_out if with_dropout and settings.dropout else None
            predicted = _forward(parameters, graph, features[rows], levels[rows], membership, noise)
            return (weight[rows, None] * (predicted - target[rows]) ** 2).mean()

        def monitored_loss() -> float:
            with torch.no_grad():
                return float(loss(monitored_rows, with_dropout=False))

        optimiser = torch.optim.Adam(parameters, lr=settings.lr, fused=True)
        best_parameters, best_epoch, losses = list(start), 0, [monitored_loss()]
        for epoch in range(1, settings.epochs + 1):
            shuffled = rng.permutation(training_rows)
            for batch in np.split(shuffled, range(batch_size, len(shuffled), batch_size)):
                optimiser.zero_grad()
                loss(batch, with_dropout=True).backward()
                optimiser.step()
            losses.append(monitored_loss())
            if not np.isfinite(losses[-1]):
                raise FateError(f"FunGCN's training diverged. Lower lr from {settings.lr:g}.")
            if losses[-1] < losses[best_epoch] - settings.min_delta:
                best_parameters = [array.detach().numpy().copy() for array in parameters]
                best_epoch = epoch
            elif epoch - best_epoch >= settings.patience:
                break
    return best_parameters, losses
