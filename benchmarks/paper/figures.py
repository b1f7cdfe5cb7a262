"""The convergence plots, Example 2's densities, and Example 3's ψ and current."""

from pathlib import Path

from matplotlib.figure import Figure

from fgsmpi.common.arrays import Floats
from fgsmpi.plotting.figure import draw
from fgsmpi.plotting.sources import Source
from tests.driving import exact, example, run

from . import DEFAULTS, PAPER_SETTINGS, STATIONARY_PHASE, printed


def convergence(errors: dict[str, dict[str, Floats]], folder: Path) -> None:
    figure = Figure(figsize=(10, 8), layout="constrained")
    for axes, (name, by_setting) in zip(figure.subplots(2, 2).flat, errors.items(), strict=True):
        for (setting, table), style in zip(by_setting.items(), ("x", "-", "--"), strict=True):
            for column, epsilon in enumerate(printed.EPSILONS):
                label = f"{setting}, ε = {epsilon}" if setting == "rerun" or column == 0 else None
                axes.loglog(printed.COUNTS, table[:, column], style, color=f"C{column}", label=label)
        axes.set(title=name, xlabel="M", ylabel="L² error")
        axes.legend(fontsize="small")
    figure.savefig(folder / "convergence.png")


def example_2(folder: Path) -> None:
    for name in ("example2-low", "example2-high"):
        job = example(name, {"sampling.trajectories": 2000, "observe.density.grid": [[-2, 2, 256]] * 2})
        sources = [
            Source("exact", exact(job, tolerance=3e-3)),
            Source("paper's settings, M = 2000", run(job, PAPER_SETTINGS)),
            Source("defaults, M = 2000", run(job, DEFAULTS)),
        ]
        draw(sources).savefig(folder / f"{name}.png")


def example_3(folder: Path) -> None:
    job = example("example3")
    truth = Source("exact", exact(job))
    for count in (400, 800, 1600):
        size = {"sampling.trajectories": count}
        papers, ours = run(job, size | PAPER_SETTINGS | STATIONARY_PHASE), run(job, size | DEFAULTS)
        sources = [Source("defaults", ours), Source("paper's settings", papers), truth]
        draw(sources).savefig(folder / f"example3-{count}.png")
