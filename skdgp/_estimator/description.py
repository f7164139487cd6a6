"""What the tools may know of a model beyond scikit-learn's public interface.

Both estimators have ``__skdgp_description__``, as they have ``__sklearn_tags__``. Designs,
likelihoods and Sobol indices call ``describe``, and read no private attribute.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from numpy import ndarray

from skdgp._estimator.knowledge import NO_KNOWLEDGE, Knowledge
from skdgp._estimator.times import Clock, clocks_of


@dataclass(frozen=True)
class ModelDescription:
    """None stands for what is not known. In ``runs`` and ``ends``, a level is its code."""

    levels: dict[int, tuple[Any, ...]] = field(default_factory=dict)  # of categorical columns
    clocks: dict[int, Clock] = field(default_factory=dict)  # the unit and zone of columns of times
    input_labels: Sequence[Any] = ()  # a frame's columns, if they are not text
    runs: ndarray | None = None  # some or all of the training inputs
    ends: ndarray | None = None  # (2, d), the least and the greatest over all runs
    # The inputs of the runs that gave outputs, or their ``outline``. It may take a pass over them.
    supporting: Callable[[], Any] | None = None
    coded: Callable[[Any], Any] | None = None  # from X to checked numbers like those of ``runs``
    shape: tuple[int, ...] | None = None  # of one run's outputs
    output_names: ndarray | None = None  # the columns of y, if it was a frame
    series_name: Any = None  # the name of y, if it was a series
    heavy_tails: bool = False  # whether a likelihood should allow for errors far beyond the std
    knowledge: Knowledge = NO_KNOWLEDGE  # in ``runs``, gaps are filled and angles lie in ``ends``
    # A field's low-rank model, and the function from X to the ``Rows`` that its methods take.
    low_rank: tuple[Any, Callable[[Any], Any]] | None = None
    # A distilled field's ``Correlation``, and the function from X to what ``FactorTerms`` needs.
    factors: tuple[Any, Callable[[Any], Any]] | None = None

    @classmethod
    def of(cls, state: Mapping[str, Any], **own: Any) -> ModelDescription:
        """From an estimator's ``vars``, which lack some entries before a fit and in old files."""
        clocks = clocks_of(state.get("_time_units"), state.get("_time_zones", {}))
        labels = state.get("_input_labels") or ()
        own["knowledge"] = state.get("_knowledge", NO_KNOWLEDGE)
        return cls(state.get("_levels", {}), clocks, labels, ends=state.get("_ends"), **own)


def describe(regressor: Any) -> ModelDescription:
    """Of any regressor. scikit-learn's GP shows its runs as ``X_train_``."""
    if hasattr(regressor, "__skdgp_description__"):
        return regressor.__skdgp_description__()
    runs, names = (getattr(regressor, name, None) for name in ("X_train_", "output_names_"))
    if not (isinstance(runs, ndarray) and runs.ndim == 2 and runs.dtype.kind in "biuf"):
        runs = None  # a kernel may take any objects
    return ModelDescription(runs=runs, output_names=names)
