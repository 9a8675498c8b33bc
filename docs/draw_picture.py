"""Draw the pictures in the README and the manual: ``python docs/draw_picture.py``."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from sklearn_ebshrink import NEST, AutoShrinker, TableShrinker, plot
from sklearn_ebshrink.datasets import make_computed_errors, make_nest
from sklearn_ebshrink.exceptions import NoiseModelWarning


def two_panels(**options: bool) -> np.ndarray:
    return Figure(figsize=(10, 4), layout="constrained").subplots(1, 2, **options)


def save(axes: np.ndarray, name: str) -> None:
    axes[0].figure.savefig(Path(__file__).with_name(f"{name}.png"), dpi=90)


X, mu, _ = make_nest(1500, random_state=0)
axes = two_panels(sharex=True, sharey=True)
estimates = {"Raw": X[:, 0], "Shrunk": AutoShrinker().fit(X).predict(X)}
for ax, (name, estimate) in zip(axes, estimates.items(), strict=True):
    points = ax.scatter(mu, estimate, c=X[:, 1], s=7, cmap="cividis")
    ax.axline((0, 0), slope=1, color="0.4", linewidth=1)
    ax.set(
        xlabel="True mean", title=f"{name}: mean squared error {np.mean((estimate - mu) ** 2):.2f}"
    )
axes[0].set_ylabel("Estimate")
ax.figure.colorbar(points, ax=axes, label="Standard error")
save(axes, "shrinkage")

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
