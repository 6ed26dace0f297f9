"""Figures 1 and 2 of the paper."""

from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyBboxPatch, Rectangle

from metricamp.paper.style import COLOURS

_Point = tuple[float, float]
_INK, _FAINT = COLOURS["black"], "#B8B8B8"


def tanner_graph(m: int, n: int) -> Figure:
    """Draw the graph of an m x n matrix, with the two messages on its first edge."""
    figure, axes = _canvas((-0.4, 5.4), (-n + 0.4, 1.2))
    entries = [(1.0, -float(j)) for j in range(n)]
    measurements = [(4.0, -(i + 0.5) * n / m + 0.5) for i in range(m)]
    edges = {(i, (i * n // m + step) % n) for i in range(m) for step in (0, 2, 3)}
    for i, j in sorted(edges):
        axes.plot(*zip(entries[j], measurements[i], strict=True), color=_FAINT, lw=1.2, zorder=0)
    for j, (x, y) in enumerate(entries):
        axes.add_patch(Circle((x, y), 0.33, fc="#DCEEF8", ec=COLOURS["blue"], lw=1.5))
        _label(axes, (x, y), f"$x_{{{j + 1}}}$")
    for i, (x, y) in enumerate(measurements):
        corner = (x - 0.31, y - 0.31)
        axes.add_patch(Rectangle(corner, 0.62, 0.62, fc="#FCEBDD", ec=COLOURS["red"], lw=1.5))
        _label(axes, (x, y), f"$y_{{{i + 1}}}$")
    _label(axes, (1.0, 0.95), "Entries, $j$", color=COLOURS["blue"])
    _label(axes, (4.0, 0.95), "Measurements, $i$", color=COLOURS["red"])

    start, end = np.array(entries[0]), np.array(measurements[0])
    axes.plot(*zip(start, end, strict=True), color=_INK, lw=1.6, zorder=0)
    for first, last, lift, colour, text in [
        (0.25, 0.65, 0.16, COLOURS["blue"], r"$\pi_{j \to i}$"),
        (0.65, 0.25, -0.16, COLOURS["red"], r"$L_{i \to j}$"),
    ]:
        tail, head = (start + share * (end - start) + (0, lift) for share in (first, last))
        _arrow(axes, tuple(tail), tuple(head), colour)
        _label(axes, tuple((tail + head) / 2 + (0, 1.6 * lift)), text, color=colour, size=13)
    return figure


def estimator_blocks() -> Figure:
    """Draw the path from the signal to its metric-optimal estimate."""
    figure, axes = _canvas((-1.9, 5.0), (-6.5, 1.4))
    heights = [0.0, -1.2, -2.4, -4.0, -5.2]
    blocks = [
        ("Matrix", "#F0F0F0", r"$\mathbf{w} = \Phi\mathbf{x}$"),
        ("Channel", "#F0F0F0", r"$\mathbf{y}$"),
        ("Relaxed BP, or GAMP", "#FCEBDD", r"$\mathbf{q},\ \mu$"),
        ("Bayes' rule, entry by entry", "#DCEEF8", r"$f(x_j \mid q_j)$"),
        ("Minimise the risk", "#DCEEF8", ""),
    ]
    for y, (title, fill, _) in zip(heights, blocks, strict=True):
        axes.add_patch(
            FancyBboxPatch((0.4, y - 0.22), 3.7, 0.44, "round,pad=0.08", fc=fill, ec=_INK)
        )
        _label(axes, (2.25, y), title)
    for (top, bottom), (*_, output) in zip(pairwise(heights), blocks, strict=False):
        _arrow(axes, (2.25, top - 0.3), (2.25, bottom + 0.3))
        _label(axes, (2.4, top - 0.58), output, ha="left")
    _label(axes, (2.25, 1.05), r"Signal $\mathbf{x}$")
    _arrow(axes, (2.25, 0.8), (2.25, 0.3))
    _arrow(axes, (2.25, -5.5), (2.25, -6.05))
    _label(axes, (2.25, -6.3), r"Estimate $\hat{\mathbf{x}}$")
    for y, text in [(-2.4, "$\\Phi$, prior,\nchannel"), (-4.0, "Prior"), (-5.2, "Metric $d$")]:
        _label(axes, (-0.5, y), text, ha="right")
        _arrow(axes, (-0.4, y), (0.32, y))
    axes.add_patch(Rectangle((0.0, -5.75), 4.5, 2.35, fill=False, ec=COLOURS["blue"], ls="--"))
    return figure


def _canvas(across: _Point, up: _Point) -> tuple[Figure, Axes]:
    inches_per_unit = 0.62
    figure = Figure(figsize=(inches_per_unit * np.ptp(across), inches_per_unit * np.ptp(up)))
    axes = figure.add_subplot(xlim=across, ylim=up, aspect="equal")
    axes.set_axis_off()
    return figure, axes


def _label(
    axes: Axes, at: _Point, text: str, *, color: str = _INK, ha: str = "center", size: float = 11
) -> None:
    axes.text(*at, text, color=color, ha=ha, va="center", size=size)


def _arrow(axes: Axes, tail: _Point, head: _Point, colour: str = _INK) -> None:
    style = {"arrowstyle": "-|>", "color": colour, "lw": 1.4, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", head, tail, arrowprops=style)
