"""A quick demonstration on generated data: ``python -m sklearn_ebshrink``."""

from . import AutoShrinker
from .datasets import make_nest


def main() -> None:
    X, mu, oracle = make_nest(5000, prior="two_point", random_state=0)
    estimates = {"raw x": X[:, 0], "shrunk": AutoShrinker().fit(X).predict(X), "oracle": oracle}
    print("Mean squared error of 5,000 noisy estimates")
    for name, estimate in estimates.items():
        print(f"  {name:7} {((estimate - mu) ** 2).mean():.3f}")


if __name__ == "__main__":
    main()
