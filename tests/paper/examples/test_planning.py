"""The page on planning confirms a right plan, and catches a wrong one."""

import pytest

FIGURE = "page.figure("


@pytest.mark.parametrize(
    ("edits", "fails"),
    [({}, False), ({"np.sqrt(samples / 2)": "np.sqrt(samples)"}, True)],
    ids=["as written", "the norm of a row of signs"],
)
def test_the_simulation_tests_the_plan(run_notebook, edits, fails):
    page = run_notebook("planning", edits, skip=[FIGURE], batches=60, seed=1)
    assert (page.verdicts["planning_confirmed"] == "fails") == fails
