"""The border page's claims hold for its own trial, and each fails for a plausible fault."""

import json
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from metricamp.paper.audit.border import border_claims

NOTEBOOK = Path(__file__).parents[3] / "notebooks/border.ipynb"


@cache
def honest():
    """The notebook's own trial, on small problems with strongly correlated columns."""
    page = {}
    for cell in json.loads(NOTEBOOK.read_text("utf-8"))["cells"]:
        source, tags = "".join(cell["source"]), cell["metadata"].get("tags", [])
        if cell["cell_type"] == "code" and "setup" not in tags:
            exec(source.replace('page = Page("border", globals())', ""), page)
        if "trial" in page:
            break
    page["exact_n"] = 9
    rng, score = np.random.default_rng(0), page["score"]
    page["score"] = lambda *given: score(*given) | {"given": given}
    rows = [
        row | {"trial": trial, "correlation": 0.99}
        for trial in range(50)
        for row in page["trial"](rng, n=9, m=7, rate=0.3, correlation=0.99)
    ]
    return pd.DataFrame(rows), score


def odds_cubed(posterior):
    """As if mu were a third of what it is."""
    p = posterior.p_nonzero
    return SimpleNamespace(p_nonzero=p**3 / (p**3 + (1 - p) ** 3), mean=posterior.mean)


def one_mode(posterior):
    """A chain that is stuck."""
    return SimpleNamespace(p_nonzero=np.round(posterior.p_nonzero), mean=posterior.mean)


def undenoised(posterior):
    return SimpleNamespace(p_nonzero=posterior.p_nonzero, mean=posterior.q)


def verdicts(frame):
    return {claim.id: claim.verdict for claim in border_claims(frame, ["gamp", "vamp"])}


def with_fault(method, fault):
    frame, score = honest()
    rows = [
        row | score(method, fault(row["given"][1]), *row["given"][2:])
        if row["method"] == method
        else row
        for row in frame.to_dict("records")
    ]
    return pd.DataFrame(rows)


@pytest.mark.parametrize(
    ("claim", "fault"),
    [
        ("sampler_calibrated", one_mode),
        ("sampler_exact", odds_cubed),
        ("sampler_no_worse", undenoised),
    ],
)
def test_a_faulty_sampler_is_caught(claim, fault):
    assert verdicts(honest()[0])[claim] == "holds"
    assert verdicts(with_fault("gibbs", fault))[claim] == "fails"


@pytest.mark.parametrize("solver", ["gamp", "vamp"])
def test_only_an_overconfident_solver_is_called_so(solver):
    assert verdicts(with_fault(solver, one_mode))[f"{solver}_overconfident"] == "holds"
    calibrated = honest()[0].replace({"method": {solver: "dropped", "exact": solver}})
    assert verdicts(calibrated)[f"{solver}_overconfident"] == "fails"
