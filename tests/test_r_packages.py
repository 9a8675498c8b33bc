"""Agreement with the outputs of metafor, ebnm and ashr."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sklearn_ebshrink as eb
from benchmarks import r_packages
from sklearn_ebshrink.priors import _unimodal

pytestmark = pytest.mark.usefixtures("reference")


@pytest.mark.parametrize("moderator", ["", "_z"])
@pytest.mark.parametrize("method", r_packages.METAFOR_METHODS)
def test_metafor(method, moderator):
    # The files hold ten digits.
    assert max(r_packages.metafor_differences(method + moderator)) < 1e-8


@pytest.mark.parametrize("fit", [fit for fit in r_packages.POSTERIORS if "ebnm" in fit])
def test_ebnm_posteriors(fit):
    # ebnm's own solver is good to 6e-5, and our Laplace density to 1e-4.
    assert max(r_packages.posterior_differences(fit)) < 5e-4


@pytest.mark.parametrize("mode", [0.0, "estimate"])
@pytest.mark.parametrize(("slab", "std_per_scale"), [("normal", 1), ("laplace", np.sqrt(2))])
def test_ebnm_priors(reference, slab, std_per_scale, mode):
    X = reference("ebnm_rows")[["x", "sigma"]].to_numpy()
    expected = reference("ebnm_fits").loc[f"point_{slab}" + ("_mode" if mode else "")]
    model = eb.SpikeSlab(slab, mode).fit(X)
    ours = [model.null_share_, model.mode_, model.slab_std_ / std_per_scale]
    assert_allclose(ours, expected[["pi0", "mode", "scale"]], atol=5e-4)
    log_likelihood = model.prior_.marginal_log_density(*X.T).sum()
    assert log_likelihood == pytest.approx(expected.loglik, abs=1e-3)


def test_ashr_on_our_grid_of_widths():
    # The difference that the two grids are known to make is up to 0.11 sigma.
    assert max(r_packages.posterior_differences("ashr")) < 0.11


def test_ashr_on_its_own_grid_of_widths(monkeypatch):
    def stephens_grid(cells, ratio):
        widest = 2 * np.sqrt((cells.x**2 - cells.sigma**2).max())
        steps = np.ceil(np.log(widest / (cells.sigma.min() / 10)) / np.log(ratio))
        return widest * ratio ** np.arange(-steps, 1)

    monkeypatch.setattr(_unimodal, "_widths", stephens_grid)
    assert max(r_packages.posterior_differences("ashr")) < 2e-4
