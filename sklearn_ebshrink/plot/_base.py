"""What the displays share, and what they read from an estimator and its table."""

from __future__ import annotations

from abc import ABC, abstractmethod
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

from numpy.typing import ArrayLike

from .._core.base.shrinker import BaseShrinker
from .._core.base.wrappers import final_step, last_step
from .._core.data.rows import Rows, is_noisy, select
from ..tables import TableShrinker, first_distinct_texts, read_texts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito's palette for colour-blind readers. Shapes and dashes repeat what colours say.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#777777"


class Display(ABC):
    @abstractmethod
    def _draw(self, ax: Axes) -> None: ...

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw the display, and set ``ax_`` and ``figure_``.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. By default, in a new figure.

        Returns
        -------
        self
        """
        if ax is None:
            try:
                import matplotlib.pyplot as plt
            except ImportError as error:
                raise ImportError(
                    f"{type(self).__name__} needs matplotlib: pip install matplotlib."
                ) from error
            _, ax = plt.subplots(layout="constrained")
        self._draw(ax)
        self.ax_, self.figure_ = ax, ax.figure
        return self


def fitted_model(estimator: Any) -> Any:
    """The estimator inside any pipeline, search or :class:`TableShrinker`."""
    estimator = last_step(estimator, None)[0]
    return getattr(estimator, "shrinker_", estimator) if _reads_tables(estimator) else estimator


def normal_means(estimator: Any, X: ArrayLike) -> tuple[Any, Any]:
    """The shrinker of one estimate with its standard error, and its input."""
    model, X = final_step(estimator, X)
    if not isinstance(model, BaseShrinker):
        raise ValueError(
            "This plot needs a shrinker for one estimate with its standard error; "
            f"got {type(model).__name__}. Try ShrinkageDisplay or RankingDisplay."
        )
    return model, X


def ordinary_rows(model: BaseShrinker, X: ArrayLike) -> Rows:
    """The complete rows of `X` with finite, positive sigma."""
    rows = model._read(X)
    if not (usable := is_noisy(rows)).any():
        raise ValueError("X has no complete row with a finite, positive sigma to plot.")
    return select(rows, usable)


def estimate_names(estimator: Any) -> list[Any]:
    """What the user calls the estimates. Empty if they have no names."""
    estimator = last_step(estimator, None)[0]
    if _reads_tables(estimator):
        return estimator._reader.roles.titles
    names = list(getattr(estimator, "feature_names_in_", ()))
    if hasattr(estimator, "family"):
        return [" / ".join(names[:2])] if names else []
    return names[:1] if isinstance(estimator, BaseShrinker) else names[: len(names) // 2]


def chosen_entry(estimator: Any, entry: int | str, n_entries: int) -> tuple[int, str]:
    """The position of an estimate, and its name."""
    names = estimate_names(estimator)
    position: Any = names.index(entry) if isinstance(entry, str) and entry in names else entry
    if not (isinstance(position, Integral) and 0 <= int(position) < n_entries):
        known = f" or one of {names}" * bool(names)
        raise ValueError(f"entry must be a position under {n_entries}{known}; got {entry!r}.")
    return int(position), str(names[position]) if names else "estimate"


def name_in_model(estimator: Any) -> str:
    """What the one estimate is called on the scale on which it is shrunk."""
    is_log = getattr(last_step(estimator, None)[0], "scale", None) == "log"
    return "log " * is_log + chosen_entry(estimator, 0, 1)[1]


def row_labels(estimator: Any, X: Any, labels: Any) -> Any:
    """Those given or named, or the groups', or an index, or a column of distinct text, or None."""
    estimator, table = last_step(estimator, X)
    if labels is not None and not isinstance(labels, str):
        return labels
    if _reads_tables(estimator) and estimator.by is not None:
        return estimator._group_labels(table, labels)
    if labels is not None:
        return read_texts(X, labels)
    index = getattr(X, "index", None) if hasattr(X, "iat") else None
    if index is not None and (index.name is not None or index.dtype.kind not in "iu"):
        if index.dtype.kind in "iu":
            return [f"{index.name} {n}" for n in index]
        return index.astype(str) if index.dtype.kind in "mM" else index
    distinct = first_distinct_texts(X)
    return distinct if distinct is not None or index is None else [f"row {n}" for n in index]


def _reads_tables(estimator: Any) -> bool:
    return isinstance(estimator, TableShrinker)
