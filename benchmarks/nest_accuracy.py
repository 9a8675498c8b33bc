"""The paper's NEST beside the published mean squared errors of both versions of its paper."""

from collections.abc import Callable, Iterator

from sklearn_ebshrink import NEST
from sklearn_ebshrink.datasets import make_nest, make_nest_v1

from .common import NEST_SETTINGS, mse, parse_runs, print_table, repeat, with_error

PUBLISHED = {
    5000: [0.091, 0.226, 0.430, 0.124, 0.684, 1.298, 0.048, 0.306, 0.856],
    10000: [0.090, 0.225, 0.424, 0.118, 0.661, 1.230, 0.045, 0.302, 0.839],
}
FIRST_SETTINGS = [(prior, top) for prior in ("normal", "uniform", "sparse") for top in (2, 3, 4)]
FIRST_PUBLISHED = {
    5000: [0.283, 0.348, 0.526, 0.369, 0.572, 0.573, 0.533, 0.715, 0.890],
    10000: [0.247, 0.321, 0.428, 0.338, 0.440, 0.603, 0.524, 0.691, 0.827],
}


def run(seed: int, make: Callable, n: int, prior: str, top: float) -> list[float]:
    X, mu, oracle = make(n, prior=prior, sigma_max=top, random_state=seed)
    model = NEST(sigma_kernel="linear", preserve_sign=prior == "sparse")
    return [mse(model.fit(X).predict(X), mu), mse(oracle, mu)]


def lines(make: Callable, settings: list, published: dict, runs: int) -> Iterator[list]:
    for index, (prior, top) in enumerate(settings):
        line = [prior, str(top)]
        for n, figures in published.items():
            ours, oracle = repeat(run, runs, make, n, prior, top).T
            line += [with_error(ours), figures[index], f"{ours.mean() / figures[index]:.3f}"]
        yield [*line, oracle.mean()]


if __name__ == "__main__":
    runs = parse_runs(__doc__, 50)
    header = ["Prior", "Largest sigma", "n = 5,000", "Paper", "Ratio"]
    header += ["n = 10,000", "Paper", "Ratio", "Oracle"]
    print_table("2020 version", header, lines(make_nest, NEST_SETTINGS, PUBLISHED, runs))
    print_table("First version", header, lines(make_nest_v1, FIRST_SETTINGS, FIRST_PUBLISHED, runs))
    # A few rows between the two points make most of this setting's error, so it is the noisiest.
    losses = repeat(run, 8 * runs, make_nest, 5000, "two_point", 0.8)[:, 0]
    line = [8 * runs, with_error(losses, 4), 0.048, losses.mean() / 0.048]
    print_table(
        "Two-point prior, largest sigma 0.8", ["Runs", "n = 5,000", "Paper", "Ratio"], [line]
    )
