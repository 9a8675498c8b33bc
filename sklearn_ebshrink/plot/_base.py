"""What the displays share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Self

from numpy.typing import ArrayLike

from .._core.base.shrinker import BaseShrinker
from .._core.data.rows import Rows, is_noisy, select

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


def ordinary_rows(estimator: Any, X: ArrayLike) -> Rows:
    """The complete rows of `X` with finite, positive sigma."""
    if not isinstance(estimator, BaseShrinker):
        raise ValueError(
            f"This plot needs a shrinker of normal means; got {type(estimator).__name__}. For a "
            "pipeline, pass its last step and the transformed X."
        )
    rows = estimator._read(X)
    if not (usable := is_noisy(rows)).any():
        raise ValueError("X has no complete row with a finite, positive sigma to plot.")
    return select(rows, usable)
