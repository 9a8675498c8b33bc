"""The competitors in Tables 1 to 3 of Fu, Sun and James (2020), at n = 5,000."""

import numpy as np

import sklearn_ebshrink as eb

from .common import NEST_SETTINGS, mse, parse_runs, print_table, repeat

PUBLISHED = {
    "Raw": [0.103, 0.336, 1.024, 0.369, 1.840, 6.011, 0.242, 0.701, 2.161],
    "Pooled": [0.091, 0.228, 0.444, 0.154, 0.775, 1.598, 0.072, 0.374, 0.957],
    "Scaled": [0.095, 0.270, 0.659, 0.182, 0.824, 1.713, 0.129, 0.480, 1.169],
    "2 groups": [0.091, 0.231, 0.462, 0.139, 0.775, 1.704, 0.061, 0.343, 0.951],
    "5 groups": [0.092, 0.238, 0.519, 0.168, 0.885, 2.833, 0.066, 0.392, 1.120],
    "10 groups": [0.093, 0.247, 0.570, 0.211, 0.970, 2.248, 0.085, 0.459, 1.412],
    "Group-linear": [0.090, 0.224, 0.416, 0.286, 0.773, 1.180, 0.208, 0.475, 0.904],
    "SURE-M": [0.090, 0.223, 0.412, 0.285, 0.764, 1.159, 0.208, 0.472, 0.893],
    "SURE-SG": [0.090, 0.224, 0.415, 0.286, 0.771, 1.174, 0.209, 0.475, 0.901],
}


def methods(sparse: bool) -> list[eb.BaseShrinker]:
    return [
        eb.DummyShrinker(),
        eb.PooledTweedie(preserve_sign=sparse),
        eb.ScaledTweedie(preserve_sign=sparse),
        *(eb.GroupedTweedie(n_groups=k, preserve_sign=sparse) for k in (2, 5, 10)),
        eb.GroupLinear(n_bins="cube_root"),
        eb.ParametricSURE(),
        eb.MonotoneSURE("mean"),
    ]


def run(seed: int, prior: str, top: float) -> list[float]:
    X, mu, _ = eb.datasets.make_nest(prior=prior, sigma_max=top, random_state=seed)
    return [mse(model.fit(X).predict(X), mu) for model in methods(prior == "sparse")]


if __name__ == "__main__":
    runs = parse_runs(__doc__, 20)
    lines = []
    for index, (prior, top) in enumerate(NEST_SETTINGS):
        losses = repeat(run, runs, prior, top)
        figures = zip(losses.mean(axis=0), PUBLISHED.values(), strict=True)
        error = np.max(losses.std(axis=0, ddof=1) / losses.mean(axis=0)) / np.sqrt(runs)
        cells = [f"{ours:.3f} / {published[index]:.3f}" for ours, published in figures]
        lines.append([f"{prior} {top}", *cells, f"{error:.1%}"])
    print_table("Ours / published", ["Setting", *PUBLISHED, "Largest s.e."], lines)
