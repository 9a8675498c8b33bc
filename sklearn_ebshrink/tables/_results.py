"""The columns that are added to a table."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._frames import column_names
from ._groups import Groups
from ._reading import Reader
from ._roles import Roles


def result_names(roles: Roles, prefix: str, has_posterior: bool) -> list[str]:
    titles = ["size", "raw"] * (roles.form == "values") + ["shrunk"]
    if has_posterior:
        titles += ["std", "low", "high"] + ["lfsr"] * (roles.form == "estimate")
    stems = [f"{name}_" for name in roles.measured] if len(roles.measured) > 1 else [""]
    return [f"{prefix}{stem}{title}" for stem in stems for title in titles]


def check_free(table: Any, roles: Roles, names: list[str]) -> None:
    kept = roles.keys if roles.form == "values" else column_names(table)
    kept = [name[0] if isinstance(name, tuple) else name for name in kept]  # a pandas MultiIndex
    if taken := [name for name in names if name in kept]:
        raise ValueError(
            f"The table already has {', '.join(map(repr, taken))}, which the results would "
            'overwrite. Pass a prefix for them, such as prefix="eb_".'
        )


def result_columns(
    model: Any, reader: Reader, data: Any, coverage: float, names: list[str]
) -> dict[str, np.ndarray]:
    X, n_estimates = reader(data), len(reader.roles.measured)
    columns = [data.moments.count, data.moments.mean] if isinstance(data, Groups) else []
    if not len(X):  # as lazy tables ask, to learn the types
        columns += [np.empty(0)] * (len(names) - len(columns))
        return dict(zip(names, columns, strict=True))
    if not hasattr(model, "predict_interval"):
        results = [model.predict(X)]
    else:
        results = [
            *model.predict(X, True),
            *np.moveaxis(model.predict_interval(X, coverage), -1, 0),
        ]
        if reader.roles.form == "estimate":
            results.append(model.predict_lfsr(X))
    columns += [
        each.reshape(len(X), -1)[:, j].copy() for j in range(n_estimates) for each in results
    ]
    return dict(zip(names, columns, strict=True))
