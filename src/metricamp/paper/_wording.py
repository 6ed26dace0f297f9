"""Put a notebook's results into the words of its page."""

import pandas as pd

from metricamp.paper.findings import ERROR_NAMES
from metricamp.paper.plots import _METHODS


def converged_in(frame: pd.DataFrame, column: str = "converged", unit: str = "trials") -> str:
    """Word how many rows are true in a column, as in "all 600 trials"."""
    if column not in frame:
        return f"an unrecorded number of {unit}"
    flags = frame[column].dropna().astype(bool)
    return f"{'all' if flags.all() else f'{flags.sum():,} of the'} {len(flags):,} {unit}"


def with_legend_names(gains: pd.DataFrame) -> pd.DataFrame:
    """Label a table of rivals by metrics as the figures do."""
    rivals = {key: look[0] for key, look in _METHODS.items()}
    errors = {key: f"{name[0].upper()}{name[1:]} error" for key, name in ERROR_NAMES.items()}
    return gains.rename(index=rivals, columns=errors)
