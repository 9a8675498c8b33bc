"""Draw the pictures in the page on plots: ``python docs/draw_picture.py``."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from sklearn_ebshrink import NEST, AutoShrinker, TableShrinker, plot
from sklearn_ebshrink.datasets import make_computed_errors
from sklearn_ebshrink.exceptions import NoiseModelWarning


def two_panels() -> np.ndarray:
    return Figure(figsize=(10, 4), layout="constrained").subplots(1, 2)


def save(axes: np.ndarray, name: str) -> None:
    axes[0].figure.savefig(Path(__file__).with_name(f"{name}.png"), dpi=90)


# The table of plots.md.
random = np.random.default_rng(0)
effect, se = random.normal(0, 2, 3000) * (random.random(3000) < 0.2), random.uniform(0.2, 1.5, 3000)
genes = {"gene": [f"G{n:04}" for n in range(3000)], "change": random.normal(effect, se), "se": se}
model = TableShrinker(estimate="change", se="se").fit(genes)

axes = two_panels()
plot.ShrinkageDisplay.from_estimator(model, genes, ax=axes[0])
plot.ShrinkageCurveDisplay.from_estimator(model, genes, ax=axes[1])
save(axes, "plot-rule")

axes = two_panels()
plot.RankingDisplay.from_estimator(model, genes, top=12, ax=axes[0])
plot.PriorDisplay.from_estimator(model, genes, ax=axes[1])
save(axes, "plot-ranking")

axes = two_panels()
plot.LeaderboardDisplay.from_estimator(model, ax=axes[0])
nest = TableShrinker(estimate="change", se="se", shrinker=NEST()).fit(genes)
plot.TuningDisplay.from_estimator(nest, ax=axes[1])
save(axes, "plot-tuning")

axes = two_panels()
plot.ResidualDisplay.from_estimator(model, genes, ax=axes[0])
rates = make_computed_errors(3000, case="rate_narrow", random_state=0).X[:, :2]
warnings.simplefilter("ignore", NoiseModelWarning)  # the mistake is the point
plot.ResidualDisplay.from_estimator(AutoShrinker().fit(rates), rates, ax=axes[1])
save(axes, "plot-residuals")
