"""The one style of the book's figures."""

import io
import re
from pathlib import Path
from typing import Any
from weakref import WeakSet

import cloudpickle
import matplotlib as mpl
import numpy as np
from cycler import cycler
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from metricamp._common.writing import write_atomically

#: Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
COLOURS = {
    "blue": "#0072B2",
    "orange": "#E69F00",
    "green": "#009E73",
    "red": "#D55E00",
    "purple": "#CC79A7",
    "sky": "#56B4E9",
    "black": "#222222",
    "grey": "#767676",
}

_PAGE_WIDTH, _PANEL_WIDTH, _PHONE_WIDTH, _MARGIN = 8.0, 5.0, 4.0, 0.1  # inches
# A colour's brightness on white, and on black. Mid tones hardly move.
_BRIGHTNESS = [0, 0.37, 0.66, 0.88, 1], [0.94, 0.66, 0.5, 0.27, 0.1]
_stackable: WeakSet[Figure] = WeakSet()
_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=list(COLOURS.values())),
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 11,
    "figure.constrained_layout.use": True,
    "figure.figsize": (_PANEL_WIDTH, 3.4),
    "font.size": 10.5,
    "grid.color": "#E6E6E6",
    "image.cmap": "cividis",
    "legend.fontsize": 9.5,
    "legend.frameon": False,
    "lines.linewidth": 1.8,
    "lines.markersize": 5,
    "pdf.fonttype": 42,
}
_SAVING: dict[Any, Any] = {
    # Or else savefig brings back the layout engine that `_lay_out` takes away.
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    # Opaque, so that a figure is legible on any page, whichever theme it has taken.
    "savefig.facecolor": "white",
    "savefig.dpi": 150,
    "svg.hashsalt": "metricamp",
}


def apply_style() -> None:
    """Give the book's style to each of Matplotlib's settings that still has its default."""
    mpl.rcParams.update(
        {key: own for key, own in _STYLE.items() if mpl.rcParams[key] == mpl.rcParamsDefault[key]}
    )


def panels(count: int = 1, *, columns: int = 3, height: float = 3.2) -> tuple[Figure, np.ndarray]:
    """Make a figure whose panels stand side by side on a desktop and stack on a phone.

    Parameters
    ----------
    count : int
        The number of panels. Give each its own axis labels.
    columns : int
        The most panels in a row.
    height : float
        The height of a row, in inches.

    Returns
    -------
    figure : matplotlib.figure.Figure
    axes : numpy.ndarray
        The `count` axes, in reading order.
    """
    columns = min(count, columns)
    rows = -(-count // columns)
    width = _PAGE_WIDTH if columns > 1 else _PANEL_WIDTH
    figure = Figure(figsize=(width, rows * height), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    if columns > 1:
        _stackable.add(figure)
    return figure, np.array([figure.add_subplot(grid[index]) for index in range(count)])


@mpl.rc_context(_SAVING)
def save_figure(figure: Figure, stem: Path) -> bytes:
    """Write STEM.pdf, .png and .svg, and .narrow.svg for a figure of `panels`. Return the PNG."""
    stackable = figure in _stackable
    figure = cloudpickle.loads(cloudpickle.dumps(figure))  # what follows changes it
    _keep_colours_over_images(figure)
    outline = _lay_out(figure)
    # The PDF has the size that its author chose, unless something would be cut off.
    page = Bbox.union([figure.bbox_inches, outline])
    files = {
        "pdf": _render(figure, "pdf", page, dpi=300, metadata={"CreationDate": None}),
        "png": _render(figure, "png", outline.padded(_MARGIN)),
        "svg": _themed_svg(figure, outline),
    }
    if stackable:
        _stack(figure)
        files["narrow.svg"] = _themed_svg(figure, _lay_out(figure))
    else:
        Path(f"{stem}.narrow.svg").unlink(missing_ok=True)
    for suffix, content in files.items():
        write_atomically(Path(f"{stem}.{suffix}"), content)
    return files["png"]


def _render(figure: Figure, kind: str, box: Bbox, **options: Any) -> bytes:
    figure.savefig(stream := io.BytesIO(), format=kind, bbox_inches=box, **options)
    return stream.getvalue()


def _lay_out(figure: Figure) -> Bbox:
    """Fix the layout and return its outline: most of the cost, which savefig would repeat."""
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)
    return figure.get_tightbbox()


def _themed_svg(figure: Figure, outline: Bbox) -> bytes:
    """Return an SVG that changes its own colours on a dark page."""
    svg = _render(figure, "svg", outline.padded(_MARGIN), metadata={"Date": None}).decode()
    # Text is black by default, and a marker's outline must come from the place that uses it.
    rules = [f"svg{{fill:{_on_black('#000000')}}} [id^=keep]{{fill:#000}}"]
    rules += ["defs>[style*=stroke]{stroke:inherit!important}"] + [
        f'[style*="{part}: {colour}"]:not([id^=keep] *, defs *)'
        f"{{{part}:{_on_black(colour)}!important}}"
        for part, colour in sorted(set(re.findall(r"(fill|stroke): (#\w{6})", svg)))
    ]
    dark = f"@media (prefers-color-scheme: dark) {{{' '.join(rules)}}}"
    return svg.replace("</style>", f"{dark}</style>", 1).encode()


def _on_black(colour: str) -> str:
    rgb = np.array(to_rgb(colour))
    brightness = rgb @ (0.21, 0.72, 0.07)
    return to_hex(tuple(np.clip(rgb + np.interp(brightness, *_BRIGHTNESS) - brightness, 0, 1)))


def _keep_colours_over_images(figure: Figure) -> None:
    """An image is the same on a dark page, and so must be the marks on it and their legend."""
    kept = []
    for axes in figure.axes:
        meshes = [each for each in axes.collections if each.get_array() is not None]
        if axes.images or any(each.get_rasterized() for each in meshes):
            kept += [*axes.collections, *axes.lines, *axes.patches, *axes.texts]
            for legend in filter(None, [axes.get_legend(), *figure.legends]):
                legend.set_frame_on(True)
                legend.get_frame().set_linewidth(0)
                kept.append(legend)
    for index, artist in enumerate(kept):
        artist.set_gid(f"keep-{index}")


def _stack(figure: Figure) -> None:
    cells = [(axes, cell) for axes in figure.axes if (cell := axes.get_subplotspec()) is not None]
    count = max(cell.num1 for _, cell in cells) + 1
    row_height = figure.get_figheight() / cells[0][1].get_gridspec().nrows
    grid = figure.add_gridspec(count, 1)
    for axes, cell in cells:
        axes.set_subplotspec(grid[cell.num1])
    figure.set_size_inches(_PHONE_WIDTH, 0.85 * row_height * count)
    figure.set_layout_engine("constrained")
