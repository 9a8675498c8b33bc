"""Docstring passages that many estimators share."""

from __future__ import annotations

import re
from collections.abc import Callable
from inspect import cleandoc
from typing import TypeVar

Documented = TypeVar("Documented")

_SHARED = {
    "search_parameters": """
        cv : int, splitter or iterable of splits, default=5
            The number of shuffled folds in the search, or the folds themselves.
        n_jobs : int, default=None
            Folds, and blocks of rows, to work on at once. By default, folds go one by one and
            blocks use all cores. Results do not depend on it.
        verbose : int, default=0
            If positive, report the progress of the search.
        random_state : int, RandomState or None, default=0
            Seeds the shuffling of the folds. They do not depend on the order of the rows.
        """,
    "input_attributes": """
        n_features_in_ : int
            The number of columns seen in :meth:`fit`.
        feature_names_in_ : ndarray of shape (`n_features_in_`,)
            Their names, if they were all strings.
        """,
    "shrinker_attributes": """
        rule_ : object
            The frozen rule, with the units that it was fitted in.
        collapsed_ : bool
            Whether the fit found no signal, so that every row is shrunk all the way.
        %(input_attributes)s
        """,
    "diagnostics_attribute": """
        diagnostics_ : list of dict
            One for each failed check of the noise model: the ``check``, the ``columns`` at fault,
            a list of what was ``left_out``, and the ``message`` of its warning.
        """,
    "regression_attributes": """
        intercept_ : float
            The intercept of the centre.
        coef_ : ndarray of shape (n_covariates,)
            Its coefficients. Collinear columns share theirs.
        """,
    "normal_prior_attributes": """
        prior_variance_ : float
            The variance of the true means about the centre.
        prior_ : MixturePrior
            The normal prior of ``mu - covariates @ coef_``. Its methods give the plug-in posterior.
        """,
    "smoothing_parameter": """
        smoothing : "auto", float or list of float, default="auto"
            The least standard deviation of the prior's components, as a fraction of that of the
            whole prior. Zero gives the Kiefer-Wolfowitz estimator, whose intervals are too short
            if the true prior is continuous. So the search takes the most smoothing whose score
            is within one standard error of the best.
        """,
    "widen_rare_parameter": """
        widen_rare : bool, default=False
            After the fit, widen the components that rest on few rows: maximum likelihood puts
            lumps in thin tails, and rows that are pulled to those can be worse off than raw. Also
            give a normal prior of its own to any rare category, or thin tail of a covariate,
            whose rows that explains clearly better.
        """,
    "solver_parameters": """
        tol : float, default=1e-6
            The solver stops when the mean log-likelihood is provably within this of its maximum.
        max_iter : int, default=200
            It gives up with a ``ConvergenceWarning`` after this many iterations.
        """,
    "solver_attributes": """
        optimality_gap_ : float
            The bound that `tol` applies to, as reached.
        n_iter_ : int
            The solver's iterations.
        """,
    "search_attributes": """
        cv_results_ : dict
            The candidates and their held-out scores, with the keys of ``GridSearchCV`` and
            ``sem_test_score``, the standard error over rows.
        best_params_ : dict
            The chosen candidate.
        best_score_ : float
            Its mean held-out score. NaN if there was nothing to search.
        """,
}


def with_shared_docs(**passages: str) -> Callable[[Documented], Documented]:
    """Replace each ``%(name)s`` line of a docstring by a shared or a given passage."""

    known = _SHARED | passages

    def expand(text: str) -> str:
        return re.sub(r"%\((\w+)\)s", lambda match: expand(cleandoc(known[match[1]])), text)

    def fill(target: Documented) -> Documented:
        if target.__doc__:  # absent under python -OO
            target.__doc__ = expand(cleandoc(target.__doc__))
        return target

    return fill
