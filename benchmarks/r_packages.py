"""The largest differences from metafor, ebnm and ashr, on their stored outputs."""

import numpy as np

import sklearn_ebshrink as eb

from .common import print_table, read_reference

METAFOR_METHODS = {
    "reml": "reml",
    "ml": "ml",
    "pm": "moment",
    "he": "prasad_rao",
    "dl": "dersimonian_laird",
}
# For each fit: its file, the suffix of its columns, and our equivalent.
POSTERIORS = {
    "ebnm normal, mode estimated": ("ebnm_rows", "_normal_mode", eb.FayHerriot("ml")),
    "ebnm point-normal": ("ebnm_rows", "_point_normal", eb.SpikeSlab()),
    "ebnm point-normal, mode estimated": (
        "ebnm_rows",
        "_point_normal_mode",
        eb.SpikeSlab(mode="estimate"),
    ),
    "ebnm point-Laplace": ("ebnm_rows", "_point_laplace", eb.SpikeSlab("laplace")),
    "ebnm point-Laplace, mode estimated": (
        "ebnm_rows",
        "_point_laplace_mode",
        eb.SpikeSlab("laplace", "estimate"),
    ),
    "ashr": ("ashr_normal", "", eb.AdaptiveShrinkage()),
}


def metafor_differences(fit: str) -> tuple[float, float]:
    """In the estimates, as a multiple of sigma, and in the parameters."""
    rows, expected = read_reference("metafor_rows"), read_reference("metafor_fits").loc[fit]
    X = rows[["x", "sigma", "z"] if fit.endswith("_z") else ["x", "sigma"]]
    model = eb.FayHerriot(METAFOR_METHODS[fit.removesuffix("_z")]).fit(X)
    ours = [model.prior_variance_, model.intercept_, *model.coef_]
    theirs = expected[["tau2", "intercept", "coef_z"]].dropna()
    estimates = (model.predict(X) - rows[f"blup_{fit}"]) / rows.sigma
    return estimates.abs().max(), (theirs - ours).abs().max()


def posterior_differences(fit: str) -> list[float]:
    """In the means and standard deviations, as multiples of sigma, and in any sign rates."""
    file, suffix, model = POSTERIORS[fit]
    rows = read_reference(file)
    X = rows[["x", "sigma"]].to_numpy()
    mean, std = model.fit(X).predict(X, return_std=True)
    if isinstance(model, eb.FayHerriot):  # its own allows for the error in the prior
        std = np.sqrt(model.prior_.posterior_variance(*X.T))
    gaps = [(mean - rows[f"pm{suffix}"]) / rows.sigma, (std - rows[f"psd{suffix}"]) / rows.sigma]
    if f"lfsr{suffix}" in rows:
        gaps.append(model.predict_lfsr(X) - rows[f"lfsr{suffix}"])
    return [gap.abs().max() for gap in gaps]


if __name__ == "__main__":
    fits = read_reference("metafor_fits").index
    worst = np.max([metafor_differences(fit) for fit in fits], axis=0)
    print_table("metafor, all ten fits", ["Mean", "Parameters"], [[f"{w:.0e}" for w in worst]])
    lines = ([fit, *(f"{gap:.0e}" for gap in posterior_differences(fit))] for fit in POSTERIORS)
    print_table("Posteriors", ["Fit", "Mean", "Standard deviation", "Sign rate"], lines)
