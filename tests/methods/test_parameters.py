import pytest

import distct
from distct import methods


def test_text_is_parsed_in_any_letter_case():
    found = methods.get("SbIR", Iterations=" 1e2", initial="FBP")
    assert found == methods.SbIR(iterations=100, initial="fbp")


@pytest.mark.parametrize(
    ("name", "parameters", "cause"),
    [
        ("sbri", {}, "Did you mean 'sbir'"),
        ("sbir", {"iteratons": 3}, "Did you mean 'iterations'"),
        ("sbir", {"iterations": -1}, "iterations of sbir can't be -1"),
        ("sbir", {"iterations": 2.5}, "whole number"),
        ("sbir", {"iterations": True}, "whole number"),
        ("fbp", {"filter": "sharp"}, "ramp, shepp-logan"),
    ],
)
def test_a_mistake_is_named(name, parameters, cause):
    with pytest.raises(distct.DistctError, match=cause):
        methods.get(name, **parameters)
