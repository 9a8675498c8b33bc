"""Weighing the families of priors, when a posterior is first asked for."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

from ..._stored import Stored
from ..data.rows import Rows
from ..utils.parallel import single_threaded_blas
from .evidence import Evidence
from .flexible import fit_flexible
from .models import Models
from .normal import fit_normal
from .weights import challenger_weight

# Beyond this many rows, the error in the prior is negligible, and a sample only overstates it.
MAX_EVIDENCE_ROWS = 50_000
# The models are compared on at most this many cells.
MAX_EVIDENCE_CELLS = 2500
# This share of zeros, or more, is preferred to a peak beside zero unless it falls this far short in
# log-likelihood. A smaller share has to come out ahead.
_MANY_ZEROS, _NULL_ALLOWANCE = 0.2, 4.0


@dataclass(eq=False)
class LazyModels(Stored, ABC):
    """The models are fitted on first use, so those who want only the means do not wait for them.

    Until then `state` holds a bounded sample of the rows, which is never stored.
    """

    state: Rows | Models
    any_shape: bool  # if not, the prior is normal, except that signs allow for exact zeros

    @abstractmethod
    def _evidence(self, rows: Rows) -> Evidence: ...

    def _fit(self, rows: Rows) -> Models:
        return weigh_models(self._evidence(rows), self.any_shape)

    @property
    def models(self) -> Models:
        state = self.state
        if isinstance(state, Rows):
            with single_threaded_blas():
                self.state = state = self._fit(state)
        return state

    def __getstate__(self) -> dict[str, Any]:
        # Fitted now, a stored posterior stays as it is in later releases.
        return super().__getstate__() | {"state": self.models}


def weigh_models(evidence: Evidence, any_shape: bool) -> Models:
    normal, normal_score = fit_normal(evidence)
    plain, with_zeros = fit_flexible(evidence, float(max(normal, key=itemgetter(1))[0].scales[0]))
    allowance = _NULL_ALLOWANCE * (with_zeros.null_share >= _MANY_ZEROS)
    has_zeros = with_zeros.best_score > plain.best_score - allowance
    share = challenger_weight(max(plain.best_score, with_zeros.best_score) - normal_score)
    if share == 0 or not (any_shape or has_zeros):
        return Models(normal, (), 0.0)
    return Models(normal, (with_zeros if has_zeros else plain).weighted(), share)
