"""Every warning reads as three sentences, in the terms of the call that was made."""

import re

import numpy as np
import pytest

import sklearn_ebshrink as eb
from sklearn_ebshrink._core import findings
from sklearn_ebshrink.exceptions import IgnoredColumnsWarning, NoSignalWarning

NUMBERS = "size affected row threshold p_value missing least low high value doubt ratio meant"
FIGURES = dict.fromkeys([*NUMBERS.split(), "share", "total", "extra", "used"], 1)
FIGURES |= dict.fromkeys(
    ["role", "other", "fix", "family", "hint", "name", "instead", "where"], "it"
)
CALLS = [(), ("estimate", "se"), *((role,) for role in findings._REMEDIES_BY_ROLE)]


@pytest.mark.parametrize("kind", findings._WORDING)
def test_three_sentences_and_no_estimator_for_a_caller_of_shrink(kind):
    for roles in CALLS:
        for is_heeded in (False, True):
            with findings.in_terms(findings.Terms(["column 'a'"] * 3 * bool(roles), roles)):
                message = findings.Finding(kind, (1,), FIGURES, is_heeded).message()
            assert len(re.findall(r"[.?](?= [A-Z]|$)", message)) == 3, message
            assert "{" not in message
            assert not (roles and re.search("Shrinker|sigma", message)), message


def test_an_estimator_names_itself_only_to_those_who_named_it():
    table = {"x": np.cos(np.arange(50)), "se": np.full(50, 0.75), "z": np.arange(50) % 7}
    with pytest.warns(NoSignalWarning, match="^AutoShrinker: The data"):
        eb.AutoShrinker().fit(np.column_stack([table["x"], table["se"]]))
    with pytest.warns(NoSignalWarning, match="^The data .* column 'se'"):
        eb.shrink(table, estimate="x", se="se")
    with pytest.warns(IgnoredColumnsWarning, match="^The estimator in shrinker= .* covariates="):
        eb.shrink(table, estimate="x", se="se", covariates="z", shrinker=eb.NEST())
