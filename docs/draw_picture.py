"""Draw the picture in the README: ``python docs/draw_picture.py``."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from sklearn_ebshrink import AutoShrinker
from sklearn_ebshrink.datasets import make_nest

X, mu, _ = make_nest(1500, random_state=0)
figure = Figure(figsize=(8.5, 3.6), layout="constrained")
axes = figure.subplots(1, 2, sharex=True, sharey=True)
estimates = {"Raw": X[:, 0], "Shrunk": AutoShrinker().fit(X).predict(X)}
for ax, (name, estimate) in zip(axes, estimates.items(), strict=True):
    points = ax.scatter(mu, estimate, c=X[:, 1], s=7, cmap="cividis")
    ax.axline((0, 0), slope=1, color="0.4", linewidth=1)
    ax.set(
        xlabel="True mean", title=f"{name}: mean squared error {np.mean((estimate - mu) ** 2):.2f}"
    )
axes[0].set_ylabel("Estimate")
figure.colorbar(points, ax=axes, label="Standard error")
figure.savefig(Path(__file__).with_name("shrinkage.png"), dpi=110)
