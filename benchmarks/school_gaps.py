"""Section 5.3 of Fu, Sun and James (2020): the share of large schools in the top 100 gaps."""

import numpy as np

import sklearn_ebshrink as eb

from .common import print_table, read

# With the published share for the years 2004 to 2006.
METHODS = {
    "Raw": (eb.DummyShrinker(), 0.12),
    "NEST": (eb.NEST(sigma_kernel="linear"), 0.26),
    "Pooled": (eb.PooledTweedie(), 0.15),
    "Scaled": (eb.ScaledTweedie(), 0.12),
    "2 groups": (eb.GroupedTweedie(n_groups=2), 0.15),
    "5 groups": (eb.GroupedTweedie(n_groups=5), 0.15),
    "Group-linear": (eb.GroupLinear(n_bins="cube_root"), 0.17),
    "SURE-M": (eb.ParametricSURE(), 0.19),
    "SURE-SG": (eb.MonotoneSURE("mean"), 0.18),
}

if __name__ == "__main__":
    schools = read("ayp2005")
    tested = schools[["n_seatest", "n_sedtest"]].to_numpy()
    passed = schools[["n_seapass", "n_sedpass"]].to_numpy()
    kept = ((tested >= 30) & (passed >= 5) & (tested - passed >= 5)).all(axis=1)
    X, size = schools[["x", "sigma"]].to_numpy()[kept], tested.min(axis=1)[kept]
    large = size > np.quantile(size, 0.75)
    shares = [large[np.argsort(m.fit(X).predict(X))[-100:]].mean() for m, _ in METHODS.values()]
    lines = [
        ["Ours, 2005", *(f"{share:.2f}" for share in shares)],
        ["Published, 2004 to 2006", *(f"{share:.2f}" for _, share in METHODS.values())],
    ]
    print_table(f"{len(X)} schools", ["", *METHODS], lines)
