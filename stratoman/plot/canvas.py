"""What every picture needs: axes to draw on, colours, and the data of a run."""

from typing import TYPE_CHECKING, Any

from stratoman.base.checks import Array, brief
from stratoman.base.errors import InputError, InputTypeError
from stratoman.simulation import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK, GREY = "#22262e", "#8b93a1"
#: The palette of Okabe and Ito, which colour-blind readers can tell apart.
COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")


def axes(ax: Any, size: tuple[float, float] = (6, 4)) -> "Axes":
    """Return `ax`, or the axes of a new figure."""
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes) or ax.name != "rectilinear":
        raise InputTypeError(
            f"ax must be an ordinary Axes, as from plt.subplots(), not {brief(ax)}. "
            "The picture brings its own projection."
        )
    return ax


def chart(ax: Any, xlabel: str, ylabel: str) -> "Axes":
    """Return labelled axes for a graph."""
    ax = axes(ax)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color=GREY, alpha=0.2, linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def plain(text: object) -> str:
    """Keep Matplotlib from reading a user's name as a formula."""
    return str(text).replace("$", r"\$")


def theory_label(values: Any) -> str:
    """`sm.expectation` says whether its result is exact."""
    return "exact" if getattr(values, "exact", True) else "approximate theory"


def check_run(run: Any) -> Run:
    if not isinstance(run, Run):
        raise InputTypeError(f"run must come from sm.simulate or sm.load, not be {brief(run)}.")
    return run


def observed(run: Any, name: str) -> Array:
    """Return a variable of `run.data`, with the time as its first axis."""
    data = check_run(run).data
    if name not in data.data_vars:
        known = ", ".join(map(str, data.data_vars)) or "nothing"
        raise InputError(
            f"The run has no data named {name!r}. It has: {known}. Pass observe= to simulate."
        )
    return data[name].values
