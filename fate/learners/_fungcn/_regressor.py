"""FunGCN as a scikit-learn regressor."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from fate._arrays import Floats
from fate.learners._fungcn import _checks, _network
from fate.learners._fungcn._features import Node, OutcomeBasis, network_inputs
from fate.learners._fungcn._graph import edge_weights, normalised


class FunGCN(RegressorMixin, BaseEstimator):
    """A functional graph convolutional network that predicts a curve from covariates.

    Each covariate is a node, and so is the outcome. Sparse regressions of each node on the rest
    give the edges. Convolutions along them feed a linear map to the outcome's B-spline
    coefficients. That map reads every node, so a covariate with no edge to the outcome still
    counts. Fitting needs torch, which the `fungcn` extra installs.

    Parameters
    ----------
    pruning : float
        Edges that weigh less than this, on a scale of 0 to 1, are dropped. Weights are
        relative, so a covariate far weaker than the strongest can lose its edge to the outcome.
    k_gcn : int
        Number of features per node, and of cubic B-splines for the outcome. An outcome with no
        more times than this is predicted at each time.
    lr : float
        Adam's learning rate.
    max_selected : int
        Most neighbours that each node's regression may pick.
    k_graph : int
        Number of principal component scores per node in those regressions.
    nhid : sequence of int
        Width of each graph convolution.
    epochs : int
        Most passes through the data.
    batch_size : int or None
        Subjects per step. None takes a quarter of them, up to 256.
    dropout : float
        Share of hidden units silenced in each step.
    patience : int
        Training stops after this many epochs without improvement, and keeps the best epoch.
    min_delta : float
        Least fall in the loss that counts as an improvement. The mean curve's loss is about 1.
    val_size : float
        Share of subjects held out to judge improvement. With none, the training loss judges.
    random_state : int or None
        Seeds the starting weights, the held-out share, the batches and the dropout.

    Attributes
    ----------
    graph_ : DataFrame
        The symmetric edge weights after pruning, without self-loops. The last node is
        ``"outcome"``. An edge's weight is the relative penalty at which each node entered the
        other's regression, averaged over the two.
    loss_curve_ : list of float
        The loss that judged improvement, before training and after each epoch.
    n_features_in_ : int
        Number of columns of `X`.

    Notes
    -----
    The DR-FoS paper's settings are ``FunGCN(pruning=0.7, k_gcn=10, lr=5e-5, epochs=50,
    batch_size=1, patience=5, min_delta=0, val_size=0)``. The defaults here take fewer and larger
    steps, which is tens of times faster, stop on held-out subjects, and keep more edges and more
    of the curves' detail. The paper's `forecast_ratio`, `kernel_size` and `test_size` are all 0,
    and have no counterpart.

    Covariates interact only through the graph, whose edges come from linear regressions. Where
    interactions matter, ``pruning=0`` predicts better, at the price of a `graph_` with spurious
    edges in it.

    Each convolution here also has a term in the node's own features. Without it, two covariates
    joined by a strong edge are averaged and their separate effects are lost.

    References
    ----------
    Boschi, Bonin, Ordonez-Hurtado, Rousseau, Pascale and Dinsmore (2024), "Functional Graph
    Convolutional Networks", Proceedings of IJCAI-24, 7188-7196.

    Examples
    --------
    >>> FunGCN(nhid=(16, 16), pruning=0.5)
    FunGCN(nhid=(16, 16), pruning=0.5)
    """

    def __init__(
        self,
        *,
        pruning: float = 0.6,
        k_gcn: int = 16,
        lr: float = 0.005,
        max_selected: int = 5,
        k_graph: int = 3,
        nhid: Sequence[int] = (32, 32),
        epochs: int = 100,
        batch_size: int | None = None,
        dropout: float = 0.0,
        patience: int = 10,
        min_delta: float = 1e-4,
        val_size: float = 0.15,
        random_state: int | None = None,
    ) -> None:
        self.pruning = pruning
        self.k_gcn = k_gcn
        self.lr = lr
        self.max_selected = max_selected
        self.k_graph = k_graph
        self.nhid = nhid
        self.epochs = epochs
        self.batch_size = batch_size
        self.dropout = dropout
        self.patience = patience
        self.min_delta = min_delta
        self.val_size = val_size
        self.random_state = random_state

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        grid: ArrayLike | None = None,
        variables: Sequence[tuple[str, Sequence[int], str]] | None = None,
    ) -> Self:
        """Estimate the graph and train the network.

        Parameters
        ----------
        X : array, n × p
            The design matrix, without an intercept.
        y : array, n × T or n
            Complete curves, or one number per subject.
        sample_weight : array of n, optional
            Weights in the graph's regressions and in the loss.
        grid : array of T, optional
            The times of the columns of `y`. Evenly spaced by default.
        variables : list of (name, columns, kind), optional
            The nodes, with their positions in `X`. The kind is ``"number"``, ``"category"``
            (dummies, all zero at the reference level) or ``"curve"`` (a curve's principal
            component scores, or a spline basis). By default each column is a number.

        Returns
        -------
        self

        Examples
        --------
        >>> import numpy as np
        >>> from fate.learners import FunGCN
        >>> x = np.random.default_rng(0).normal(size=(40, 2))
        >>> y = np.outer(x[:, 0], np.linspace(0, 1, 12))
        >>> FunGCN(epochs=2).fit(x, y).graph_.shape
        (3, 3)
        """
        _checks.check_settings(self.get_params())
        design = _checks.check_design(X)
        n, p = design.shape
        outcome = _checks.check_outcome(y, n)
        weights = _checks.check_weights(sample_weight, n)
        curves = outcome.reshape(n, -1)
        times = _checks.check_grid(grid, curves.shape[1])
        names = list(getattr(X, "columns", [f"x{column}" for column in range(p)]))
        covariates = _checks.check_variables(variables, names)
        design, curves, weights = (array[weights > 0] for array in (design, curves, weights))

        nodes = [Node.fit(variable, design, weights, self.k_gcn) for variable in covariates]
        basis = OutcomeBasis.fit(curves, times, weights, self.k_gcn)
        targets = basis.coefficients(curves)
        edges = edge_weights(
            [*(node.encode(design) for node in nodes), targets],
            weights,
            k_graph=self.k_graph,
            max_selected=self.max_selected,
            pruning=self.pruning,
        )

        rng = np.random.default_rng(self.random_state)
        adjacency, inputs = normalised(edges), network_inputs(nodes, design, self.k_gcn)
        start = _network.initial_parameters(inputs, self.nhid, targets.shape[1], rng)
        settings = _network.TrainingSettings(
            lr=self.lr,
            epochs=self.epochs,
            batch_size=self.batch_size,
            dropout=self.dropout,
            patience=self.patience,
            min_delta=self.min_delta,
            val_size=self.val_size,
        )
        self._parameters, self.loss_curve_ = _network.train(
            start, adjacency, inputs, targets, weights, settings, rng
        )
        self._nodes, self._basis, self._adjacency = nodes, basis, adjacency
        self._width, self._outcome_shape = self.k_gcn, outcome.shape[1:]
        self.n_features_in_ = p
        labels = ["outcome (covariate)" if v.name == "outcome" else v.name for v in covariates]
        self.graph_ = pd.DataFrame(edges, index=[*labels, "outcome"], columns=[*labels, "outcome"])
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """Predict each subject's curve.

        Parameters
        ----------
        X : array, n × p
            The same columns as in `fit`.

        Returns
        -------
        array
            n × T, or n if `y` had one dimension.

        Examples
        --------
        >>> import numpy as np
        >>> from fate.learners import FunGCN
        >>> x = np.random.default_rng(0).normal(size=(40, 2))
        >>> y = np.outer(x[:, 0], np.linspace(0, 1, 12))
        >>> FunGCN(epochs=2).fit(x, y).predict(x[:3]).shape
        (3, 12)
        """
        check_is_fitted(self)
        design = _checks.check_design(X, self.n_features_in_)
        inputs = network_inputs(self._nodes, design, self._width)
        coefficients = _network.predict(self._parameters, self._adjacency, inputs)
        return self._basis.curves(coefficients).reshape(len(design), *self._outcome_shape)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
