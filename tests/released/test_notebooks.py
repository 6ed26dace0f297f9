"""The notebooks of the first release run unchanged, and publish what they published then."""

import json
import pkgutil
import re
from pathlib import Path

import nbformat
import pytest
from matplotlib.figure import Figure

from metricamp.paper.record import Record

HERE = Path(__file__).parent / "670d7c1"
PUBLISHED = json.loads((HERE / "published.json").read_text(encoding="utf-8"))
# Smaller than --quick, in whichever notebook has the parameter.
SMALL = {"n": 600, "trials": 2, "ratios": [0.3, 0.6], "grid_points": 6, "exact_n": 7, "exact_m": 5}
SMALL |= {"benchmark_n": 600, "lengths": [300, 600], "repeats": 1, "factors": [10.0], "draws": 2}
SMALL |= {"edge_sizes": [50, 100], "scalar_samples": 1000, "patch": 24, "length": 4096}


def run(file):
    notebook, names = nbformat.read(file, 4), {"__name__": "__main__"}
    own = notebook.metadata["metricamp"]
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        exec(cell.source, names)
        if "parameters" in cell.metadata.get("tags", ()):
            names |= own["quick"] | {name: SMALL[name] for name in SMALL if name in names}
            if "check" in own:
                assert pkgutil.resolve_name(own["check"])(names) > 0
    record = Record.active
    kinds = {kind: sorted(getattr(record, kind)) for kind in ("figures", "numbers", "claims")}
    tables = {
        name: (record.folder / path).read_text("utf-8") for name, path in record.tables.items()
    }
    return kinds, {name: re.match(".*", text)[0] for name, text in tables.items()}


@pytest.mark.filterwarnings("ignore::UserWarning")  # of fits this small
@pytest.mark.parametrize("name", PUBLISHED)
def test_notebook(name, new_run, monkeypatch, tmp_path):
    new_run(store=str(tmp_path.parent / "released-trials"))
    monkeypatch.chdir(tmp_path)
    # Drawing is half of the time, and the book's own build tests it.
    save = Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda _, file, **options: save(Figure(), file, **options)
    )
    kinds, headers = run(HERE / f"notebooks/{name}.ipynb")
    then = PUBLISHED[name]
    assert kinds == {kind: then[kind] for kind in kinds}
    assert headers.keys() == then["tables"].keys()
    for table, header in then["tables"].items():  # a table may gain columns, at its end
        assert f"{headers[table]},".startswith(f"{header},")
