"""scikit-learn transformers. ``X`` is a list or array of anything that a loss takes."""

from __future__ import annotations

import copy
import inspect
from typing import Any, Literal

import numpy as np
import torch

from .lift import Lift
from .losses import SFTLB, STLB, Loss
from .losses.sliced import SlicedLoss
from .space import Space, Spaces, record_of
from .space.reading import is_collection, members_of, read_each, read_one
from .space.record import map_tensors, without_origins
from .support import checks
from .support.memory import HOST
from .support.types import Array

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError(
        "torch_sftlb.sklearn needs scikit-learn 1.6 or later. Install the extra "
        "torch-sftlb[sklearn], or run: pip install scikit-learn"
    ) from error


__all__ = ["SpaceDistances", "SpaceKernel", "SpaceVectors"]


def _members(X: Spaces) -> list[Space | Lift]:
    """One entry per sample."""
    if is_collection(X):
        items = members_of(X, "X")
        read = read_each({name: x for name, x in items.items() if not isinstance(x, Lift)})
        members = [Space(read[name]) if name in read else x for name, x in items.items()]
        # Arrays and graphs join the tensors beside them.
        device = next((m.device for m in members if m.device != HOST), HOST)
        is_placed = [isinstance(x, (Space, Lift, torch.Tensor)) for x in items.values()]
        return [m if stays else m.to(device) for m, stays in zip(members, is_placed, strict=True)]
    batch = X if isinstance(X, Lift) else Space(read_one(X, "X"))
    if not record_of(batch).is_batch:
        raise ValueError(
            "X is a single space or a table, but must hold one space per sample. "
            "Pass a list, such as [X], or an array of shape (N, n, k)."
        )
    return list(batch)


def _queries(X: Spaces, fitted: Space | Lift) -> list[Space | Lift]:
    """Move the samples to the fitted ones' device.

    The result of a transform is an array in any case.
    """
    return [m if m.device == fitted.device else m.to(fitted.device) for m in _members(X)]


def _snapshot(space: Space) -> Space:
    record = without_origins(record_of(space))
    return Space(map_tensors(lambda tensor: tensor.detach().clone(), record))


def _as_array(values: torch.Tensor) -> Array:
    return values.cpu().numpy().astype(np.float64)


def _options_of(loss: Loss) -> dict[str, Any]:
    names = inspect.signature(type(loss)).parameters
    return {name: getattr(loss, name) for name in names if hasattr(loss, name)}


def _with_options(loss: Loss, changes: dict[str, Any]) -> Loss:
    """A new loss, so that its constructor checks the values and the caller's loss is untouched."""
    options = _options_of(loss)
    if unknown := sorted(changes.keys() - options.keys()):
        raise ValueError(
            f"loss__{unknown[0]} is no option of {type(loss).__name__}. Take one of "
            f"{list(options)}, or another loss."
        )
    return type(loss)(**options | changes) if changes else loss


class _SpaceTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    loss: Loss | None
    # With loss=None, the data choose the loss. Its options wait here until then.
    _default_options: dict[str, Any] | None = None

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """With ``deep``, also the loss's options, as ``loss__alpha`` and so on."""
        options = _options_of(self.loss) if isinstance(self.loss, Loss) else self._default_options
        nested = {f"loss__{name}": value for name, value in (options or {}).items() if deep}
        return super().get_params(deep) | nested

    def set_params(self, **params: Any) -> _SpaceTransformer:
        nested = [key for key in params if key.startswith("loss__")]
        changes = {key.removeprefix("loss__"): params.pop(key) for key in nested}
        super().set_params(**params)
        if "loss" in params:
            self._default_options = None
        if isinstance(self.loss, Loss):
            self.loss = _with_options(self.loss, changes)
        elif changes:
            self._default_options = (self._default_options or {}) | changes
        return self

    def __sklearn_clone__(self) -> _SpaceTransformer:
        twin = super().__sklearn_clone__()
        twin._default_options = self._default_options
        return twin

    def _fit(self, X: Spaces) -> list[Space | Lift]:
        """Fix ``loss_``, and return copies of the samples, which later changes do not reach."""
        if self.loss is not None and not isinstance(self.loss, Loss):
            raise TypeError(f"loss must be a loss of torch_sftlb, or None, got {self.loss!r}.")
        members = _members(X)
        fused = all(isinstance(member, Space) and member.n_features for member in members)
        default = _with_options(SFTLB() if fused else STLB(), self._default_options or {})
        self.loss_ = copy.deepcopy(self.loss) or default
        if isinstance(self.loss_, SlicedLoss) and self.loss_.is_random:
            self.loss_.seed = 0
        return [m if isinstance(m, Lift) else _snapshot(m) for m in members]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags


class SpaceDistances(_SpaceTransformer):
    """The distances to the fitted spaces, for estimators with ``metric="precomputed"``.

    Args:
        loss: any loss. None is ``STLB()``, or ``SFTLB()`` if all spaces have features. One without
            a seed is copied and given ``seed=0``.

    Example:
        >>> clouds = [torch.randn(30, 2) for _ in range(5)]
        >>> SpaceDistances().fit(clouds).transform(clouds[:2]).shape
        (2, 5)
    """

    def __init__(self, loss: Loss | None = None) -> None:
        self.loss = loss

    def fit(self, X: Spaces, y: object = None) -> SpaceDistances:
        self.spaces_ = self._fit(X)
        self._n_features_out = len(self.spaces_)
        return self

    @torch.no_grad()
    def transform(self, X: Spaces) -> Array:
        check_is_fitted(self)
        queries = _queries(X, self.spaces_[0])
        if not self.loss_.is_symmetric():
            return _as_array(self.loss_.pairwise(queries, self.spaces_))
        # The fitted side comes first, so that its order of named features holds.
        return _as_array(self.loss_.pairwise(self.spaces_, queries).T.contiguous())

    @torch.no_grad()
    def fit_transform(self, X: Spaces, y: object = None) -> Array:
        """Symmetric, with a zero diagonal, in half the time of ``transform``."""
        return _as_array(self.fit(X).loss_.pairwise(self.spaces_))


class SpaceKernel(_SpaceTransformer):
    """``exp(-gamma * distance^2)`` to the fitted spaces, for ``SVC(kernel="precomputed")``.

    It is positive definite for STLB, SFTLB and AnchorEnergy, and for FLB and SLB with p = 2.

    Args:
        loss: as in :class:`SpaceDistances`.
        gamma: a positive number, or ``"median"`` for one over the median of the positive squared
            distances in the training set. The value used is ``gamma_``.

    Example:
        >>> clouds = [torch.randn(30, 2) for _ in range(3)]
        >>> SpaceKernel().fit_transform(clouds).diagonal()
        array([1., 1., 1.])
    """

    def __init__(
        self, loss: Loss | None = None, gamma: float | Literal["median"] = "median"
    ) -> None:
        self.loss, self.gamma = loss, gamma

    def _squares(self, distances: Array) -> Array:
        return distances if self.loss_.squared else distances**2

    def fit(self, X: Spaces, y: object = None) -> SpaceKernel:
        self.fit_transform(X)
        return self

    def transform(self, X: Spaces) -> Array:
        check_is_fitted(self)
        return np.exp(-self.gamma_ * self._squares(self.distances_.transform(X)))

    def fit_transform(self, X: Spaces, y: object = None) -> Array:
        if isinstance(self.gamma, str):
            checks.choice(self.gamma, "gamma", ["median"])
        elif checks.number(self.gamma, "gamma", 0) == 0:
            raise ValueError("gamma must be positive, or 'median'.")
        self.distances_ = SpaceDistances(self.loss).set_output(transform="default")
        self.distances_._default_options = self._default_options
        distances = self.distances_.fit_transform(X)
        self.loss_, self._n_features_out = self.distances_.loss_, len(distances)
        squares = self._squares(distances)
        typical = float(np.median(squares[squares > 0])) if squares.any() else 1.0
        self.gamma_ = 1 / typical if isinstance(self.gamma, str) else float(self.gamma)
        return np.exp(-self.gamma_ * squares)


class SpaceVectors(_SpaceTransformer):
    """The ``embed`` vectors of a sliced loss, for any estimator or index.

    Args:
        loss: an STLB or SFTLB; otherwise as in :class:`SpaceDistances`.
        length: the entries per direction.

    Example:
        >>> SpaceVectors(STLB(5, 20), length=4).fit_transform(torch.randn(3, 30, 2)).shape
        (3, 80)
    """

    def __init__(self, loss: SlicedLoss | None = None, length: int = 16) -> None:
        self.loss, self.length = loss, length

    def fit(self, X: Spaces, y: object = None) -> SpaceVectors:
        self.example_ = self._fit(X)[0]
        self._n_features_out = self._embed([]).shape[1]
        return self

    @torch.no_grad()
    def _embed(self, members: list[Space | Lift]) -> Array:
        """The samples' vectors.

        A fitted space goes first, so that every call orders the features alike.
        """
        if not isinstance(self.loss_, SlicedLoss):
            raise TypeError(f"loss must be STLB or SFTLB, got {self.loss!r}. Use SpaceDistances.")
        length = checks.integer(self.length, "length")
        return _as_array(self.loss_.embed([self.example_, *members], length)[1:])

    def transform(self, X: Spaces) -> Array:
        check_is_fitted(self)
        return self._embed(_queries(X, self.example_))
