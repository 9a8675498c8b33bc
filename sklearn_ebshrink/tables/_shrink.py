"""The one call."""

from __future__ import annotations

from typing import Any

from .._core.utils.docs import with_shared_docs
from ._docs import PARAMETERS
from ._shrinker import Name, Names, TableShrinker


@with_shared_docs(table_parameters=PARAMETERS)
def shrink(
    table: Any,
    *,
    estimate: Names = None,
    se: Names = None,
    variance: Names = None,
    df: Name | float = None,
    n: Name | float = None,
    successes: Name = None,
    trials: Name | float = None,
    events: Name = None,
    exposure: Name | float = None,
    values: Name = None,
    by: Names = None,
    covariates: Names = None,
    shrinker: Any = None,
    coverage: float = 0.9,
    prefix: str = "",
) -> Any:
    """Return the table with shrunk estimates and their uncertainty.

    The roles that are named choose the estimator. Columns that are not named are never used.

    Parameters
    ----------
    table : data frame or dict of arrays
        Of pandas, polars, pyarrow or Dask. It is not changed.
    %(table_parameters)s

    Returns
    -------
    data frame or dict of arrays
        See :meth:`TableShrinker.transform`.

    See Also
    --------
    TableShrinker : Keeps the fit, for a summary, new tables, decisions and plots.

    Examples
    --------
    >>> from sklearn_ebshrink import shrink
    >>> ads = {"clicks": [1, 30, 9, 140, 0], "views": [2, 900, 100, 2000, 40]}
    >>> result = shrink(ads, successes="clicks", trials="views")
    >>> list(result)
    ['clicks', 'views', 'shrunk', 'std', 'low', 'high']
    >>> bool(result["shrunk"][0] < 1 / 2)
    True
    """
    parameters = {name: value for name, value in locals().items() if name != "table"}
    return TableShrinker(**parameters).fit_transform(table)
