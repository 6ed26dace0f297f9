"""Compare a build with the reference results in ``data/``, from which nothing else is drawn.

``python -m metricamp.paper._publish.reference BUILD DATA`` replaces those results with a build's.
"""

import json
import math
import shutil
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd


def compare(
    folder: Path, claims: list[dict[str, Any]], scale: str, *, whole: bool = True
) -> dict[str, Any]:
    """Set the claims and the tables in ``results/`` beside those in ``data/``.

    The reference is a run at the paper's scale, so at any other scale nothing is judged.
    """
    comparable = scale == "paper"
    files = {file.name: file for file in sorted(folder.glob("data/*.csv"))}
    stored = (
        pd.read_csv(files.pop("claims.csv")).to_dict("records") if "claims.csv" in files else []
    )
    references = {row["id"]: row for row in stored}
    return {
        "comparable": comparable,
        "claims": [_claim(claim, references.get(claim["id"]), comparable) for claim in claims],
        "tables": [
            {"name": name, "difference": _difference(file, folder / "results" / name)}
            for name, file in files.items()
            if comparable and (whole or (folder / "results" / name).is_file())
        ],
    }


def refresh(build: Path, data: Path) -> None:
    """Replace the claims, and every table that `data` already has, with those of a build."""
    report = json.loads((build / "report.json").read_text(encoding="utf-8"))
    if report["scale"] != "paper" or report["verdicts"]["fails"]:
        raise ValueError("a reference must be at the paper's scale, with no failed claim")
    if report["provenance"].get("selection"):
        raise ValueError("a reference must be of the whole book")
    names = {"claims.csv", *(file.name for file in data.glob("*.csv"))}
    if missing := sorted(name for name in names if not (build / "results" / name).is_file()):
        raise ValueError(f"the build has no results/{missing[0]}")
    for name in names:
        shutil.copyfile(build / "results" / name, data / name)
    facts = {key: report[key] for key in ("format_version", "provenance")}
    (data / "provenance.json").write_text(json.dumps(facts, indent=1) + "\n", encoding="utf-8")


def _claim(claim: dict[str, Any], reference: Any, comparable: bool) -> dict[str, Any]:
    row = {"id": claim["id"], "measured": claim["measured"], "reference": None, "agrees": None}
    if reference is not None:
        row["reference"] = reference["measured"]
        if comparable:
            # Two runs are two draws, so their tolerances add in quadrature.
            allowed = math.hypot(claim["tolerance"], reference["tolerance"])
            close = math.isclose(claim["measured"], row["reference"], rel_tol=1e-6, abs_tol=allowed)
            row["agrees"] = close and claim["verdict"] == reference["verdict"]
    return row


def _difference(reference: Path, result: Path) -> float | None:
    """Return the largest difference as a share of its column's largest value.

    None means that the tables do not have the same rows, columns and gaps.
    """
    if not result.is_file():
        return None
    old, new = pd.read_csv(reference), pd.read_csv(result)
    if old.shape != new.shape or list(old) != list(new):
        return None
    numeric = [name for name in old.select_dtypes("number") if name in new.select_dtypes("number")]
    if not old.drop(columns=numeric).equals(new.drop(columns=numeric)):
        return None
    before, after = old[numeric].to_numpy(float), new[numeric].to_numpy(float)
    finite = np.isfinite(before) & np.isfinite(after)
    if not np.array_equal(before[~finite], after[~finite], equal_nan=True):
        return None
    before, after = np.where(finite, before, 0), np.where(finite, after, 0)
    size = np.maximum(abs(before), abs(after)).max(axis=0, initial=np.finfo(float).tiny)
    return float((abs(before - after) / size).max(initial=0))


if __name__ == "__main__":
    refresh(*map(Path, sys.argv[1:]))
