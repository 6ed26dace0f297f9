"""Draw the experiments' summary tables, so that a method looks the same in every figure."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, PercentFormatter

from metricamp.paper.style import COLOURS, panels
from metricamp.paper.systems import GaussianSystem

METRIC_TITLES = {
    "power_0.5": "$|e|^{0.5}$ error",
    "absolute": "Absolute error",
    "power_1.5": "$|e|^{1.5}$ error",
    "support": "Support error",
    "weighted": "Weighted support error",
}
_METHODS = {
    "optimal": ("Metric-optimal", "blue", "o"),
    "mean": ("Relaxed BP", "orange", "s", "--"),
    "cosamp": ("CoSaMP", "green", "^", ":"),
    "cosamp_centred": ("Centred CoSaMP", "purple", "v", "-."),
}
M_LABEL = "Measurements, $M$"


def look(label: str, colour: str, marker: str = "", line: str = "-", **more: Any) -> dict[str, Any]:
    """Return a series' style. Give each its own marker or line, so that colour is never needed."""
    return {"label": label, "color": COLOURS[colour], "marker": marker, "linestyle": line, **more}


def looks_for(keys: Iterable[Any], known: Mapping[Any, dict[str, Any]]) -> dict[Any, Any]:
    """Return the `known` looks of these keys, and a spare one for each key that a reader added."""
    present = dict.fromkeys(keys)
    spares = zip(cycle(["red", "sky", "grey", "black"]), cycle("X*<>h"))
    return {key: style for key, style in known.items() if key in present} | {
        key: look(title(key), *next(spares)) for key in present if key not in known
    }


def title(name: Any) -> str:
    """Return a metric's title, or else the name itself, never to be read as mathematics."""
    return METRIC_TITLES.get(name, str(name).replace("$", r"\$"))


def series(
    axes: Axes, summary: pd.DataFrame, x: str, by: str, looks: Mapping[Any, dict[str, Any]]
) -> None:
    """Draw a summary's means and intervals against `x`, for each value of `by` in `looks`."""
    for key, style in looks.items():
        rows = summary[summary[by] == key]
        below, above = margins = _margins(rows)
        if style["marker"]:
            axes.errorbar(rows[x], rows["mean"], margins, capsize=2, elinewidth=1, **style)
        else:
            axes.plot(rows[x], rows["mean"], **style)
            band = (rows[x], rows["mean"] - below, rows["mean"] + above)
            axes.fill_between(*band, color=style["color"], alpha=0.2, linewidth=0)


def _margins(rows: pd.DataFrame) -> np.ndarray:
    """Return how far the intervals reach below and above the means. One trial has none."""
    return np.nan_to_num(np.abs([rows["low"] - rows["mean"], rows["high"] - rows["mean"]]))


def log_axis(axes: Axes, which: str = "y") -> None:
    """Make an axis logarithmic, with plain numbers as labels. Call it after drawing."""
    low, high = axes.dataLim.intervaly if which == "y" else axes.dataLim.intervalx
    if high <= 0:  # a small run can have no errors at all
        return
    axes.set(**{f"{which}scale": "log"})
    axis = axes.yaxis if which == "y" else axes.xaxis
    decades = np.log10(high / low) if low > 0 else np.inf
    marks = (1, 1.5, 2, 3, 4, 5, 7) if decades < 0.9 else (1, 2, 5) if decades < 2.2 else (1,)
    axis.set_major_locator(LogLocator(subs=marks))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    axis.set_minor_formatter(NullFormatter())


def legend(figure: Figure, axes: Axes, columns: int = 3) -> None:
    """Put one panel's legend above the whole figure."""
    entries = axes.get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=columns, columnspacing=1.0)


def metric_panels(
    summary: pd.DataFrame,
    by: str,
    looks: Mapping[Any, dict[str, Any]],
    *,
    log: bool = False,
    columns: int = 3,
) -> Figure:
    """Draw total error against M, in one panel for each metric."""
    metrics = summary.metric.unique()
    figure, axes = panels(len(metrics))
    for panel, letter, metric in zip(axes, cycle(ascii_lowercase), metrics, strict=False):
        series(panel, summary[summary.metric == metric], "m", by, looks)
        panel.set(title=f"({letter}) {title(metric)}", xlabel=M_LABEL, ylabel="Total error")
        if log:
            log_axis(panel)
    legend(figure, axes[0], columns)
    return figure


def three_methods(summary: pd.DataFrame) -> Figure:
    """Draw Figure 3 or 4, with whichever methods and metrics the summary has."""
    known = {method: look(*style) for method, style in _METHODS.items()}
    known["optimal"] |= {"zorder": 3, "markersize": 4}
    looks = looks_for(summary.method, known)
    return metric_panels(summary, "method", looks, log=True, columns=2 if len(looks) > 3 else 3)


def savings(summary: pd.DataFrame) -> Figure:
    """Draw the share of each rival's error that is saved, against M."""
    looks = {
        "power_0.5": look("$|e|^{0.5}$", "purple", "D", markersize=4),
        "absolute": look("$|e|$", "red", "v", "--"),
        "power_1.5": look("$|e|^{1.5}$", "black", "P", ":"),
    }
    figure, axes = panels(summary.rival.nunique(), height=2.9)
    rivals = summary.groupby("rival", sort=False)
    for panel, letter, (rival, rows) in zip(axes, cycle(ascii_lowercase), rivals, strict=False):
        panel.axhline(0, color=COLOURS["grey"], linewidth=1)
        series(panel, rows, "m", "metric", looks_for(summary.metric, looks))
        name = _METHODS[rival][0] if rival in _METHODS else title(rival)
        panel.set(title=f"({letter}) {name}", xlabel=M_LABEL, ylabel="Share of its error saved")
        panel.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    legend(figure, axes[0])
    return figure


def scalar_channel(summary: pd.DataFrame) -> Figure:
    """Draw three values for the variance of q - x against M."""
    looks = {
        "predicted_mu": look("State evolution", "black", linewidth=1.2),
        "mu": look(r"GAMP's $\mu$", "blue", "o", "", markersize=8, markerfacecolor="none"),
        "noise_power": look("Measured mean of $(q - x)^2$", "orange", "x", ""),
    }
    figure, (panel,) = panels()
    series(panel, summary, "m", "quantity", looks)
    panel.set(xlabel=M_LABEL, ylabel="Variance of the scalar channel")
    panel.set_ylim(bottom=0)
    panel.legend()
    return figure


def roc(curves: pd.DataFrame, points: pd.DataFrame) -> Figure:
    """Draw Figure 6."""
    figure, (panel,) = panels(height=4.2)
    grid, points = points.m.unique(), points.reset_index(drop=True)
    methods = points.get("method", pd.Series("optimal", points.index))
    for m, colour, marker in zip(grid, cycle(COLOURS.values()), cycle("os^Dv<>"), strict=False):
        curve, simulated = curves[curves.m == m], points[points.m == m]
        panel.plot(curve.false_positive_rate, curve.true_positive_rate, color=colour, linewidth=1.2)
        for method, rows in simulated.groupby(methods, sort=False):
            x, y = (
                rows[rows.rate == f"{kind}_positive"].reset_index() for kind in ("false", "true")
            )
            x, y = x[x["mean"] > 0], y[x["mean"] > 0]
            margins = _margins(y), _margins(x)
            style = {"color": colour, "marker": marker, "markersize": 4, "label": f"{m:,}"}
            if method != "optimal":
                style |= {"markersize": 8, "mfc": "none", "label": f"{m:,}, {title(method)}"}
            panel.errorbar(x["mean"], y["mean"], *margins, linestyle="", elinewidth=1, **style)
    panel.set(xscale="log", xlim=(1e-6, 1), xlabel="False positive rate")
    panel.set(ylabel="True positive rate", ylim=(None, 1))
    panel.legend(title=M_LABEL, loc="lower right", ncols=2, reverse=True)
    return figure


def phase_diagram(diagram: pd.DataFrame, systems: Sequence[GaussianSystem]) -> Figure:
    """Map message passing's error, hatch the hard region, and mark these systems."""
    figure, (panel,) = panels(height=4.2)
    mse, hard = (diagram.pivot(index="snr_db", columns="ratio", values=v) for v in ("mse", "hard"))
    image = panel.pcolormesh(mse.columns, mse.index, mse, norm=LogNorm(), rasterized=True)
    figure.colorbar(image, ax=panel, label="Mean squared error of message passing")
    if hard.any(axis=None):
        grid = (hard.columns, hard.index, hard.astype(float))
        panel.contourf(*grid, levels=[0.5, 2], colors="none", hatches=["////"])
        panel.contour(*grid, levels=[0.5], colors=COLOURS["black"], linewidths=1)
    marked = ([each.m / each.n for each in systems], [each.snr_db for each in systems])
    dots = panel.scatter(*marked, s=30, color="white", edgecolor="black", label="The figures")
    region = Patch(facecolor="none", edgecolor="black", hatch="////", label="Hard region")
    figure.legend(handles=[region, dots], loc="outside upper center", ncols=2)
    panel.set(xlabel="Measurements for each entry, $M/N$", ylabel="SNR (dB)")
    panel.grid(False)
    log_axis(panel, "x")
    snrs = [*mse.index, systems[0].snr_db]
    panel.set_ylim(min(snrs), max(snrs))
    return figure


def heat_map(table: pd.DataFrame) -> Figure:
    """Draw each estimator's error under each metric, relative to the metric's own estimator."""
    import seaborn as sns  # slow to import, and no other figure here needs it

    order = {"index": table.estimator.unique(), "columns": table.metric.unique()}
    ratio, margin = (
        table.pivot(index="estimator", columns="metric", values=value).reindex(**order)
        for value in ("ratio", "margin")
    )
    figure, (panel,) = panels(height=1.6 + 0.4 * len(ratio))
    norm = LogNorm(1, 10, clip=True)
    sns.heatmap(ratio.clip(lower=1), norm=norm, cmap="Blues", cbar=False, linewidths=1, ax=panel)
    for (row, column), value in np.ndenumerate(ratio.to_numpy()):
        style: dict[str, Any] = {"ha": "center", "color": "white" if value > 4 else "black"}
        digits = 3 if value < 1.1 else 2 if value < 10 else 1 if value < 100 else 0
        text, own = f"{value:.{digits}f}", row == column
        panel.text(column + 0.5, row + 0.5, text if np.isfinite(value) else "–", size=9.5, **style)
        if own:
            panel.add_patch(
                Rectangle((column, row), 1, 1, fill=False, linewidth=1.5, clip_on=False)
            )
        elif np.isfinite(spread := margin.iloc[row, column]):
            panel.text(column + 0.5, row + 0.82, f"±{spread:.{digits}f}", size=7, **style)
    panel.set(xlabel="Scored under", ylabel="Estimator")
    panel.tick_params(length=0, labelsize=9.5)
    panel.set_xticklabels(order["columns"], rotation=35, ha="right", rotation_mode="anchor")
    panel.grid(False)
    return figure
