"""The figures of the benchmark reports, which are written to the current folder."""

import numpy as np
from matplotlib.figure import Figure


def performance_profiles(costs):
    """Dolan and Moré's, for each group. A cost is infinite where the problem was not solved."""
    figure = Figure((3 * len(costs), 3.2), layout="constrained")
    panels = figure.subplots(1, len(costs), squeeze=False, sharey=True)[0]
    for axes, (group, solvers) in zip(panels, costs.items(), strict=True):
        table, factors = np.array(list(solvers.values())), np.logspace(0, 3, 200)
        for name, row in zip(solvers, table, strict=True):
            within = np.isfinite(row) & (row <= factors[:, None] * table.min(0))
            axes.semilogx(factors, within.mean(1), label=name)
        axes.set(title=f"{table.shape[1]} {group}", xlabel="time over the fastest's", ylim=(0, 1))
    panels[0].set_ylabel("share of the problems solved")
    panels[0].legend(loc="lower right")
    figure.savefig("cutest.png", dpi=90)


def loss_ratios(losses, reference):
    """Each seed's final loss on each task, over the mean of the `reference` optimizer's."""
    figure = Figure((10, 4.2), layout="constrained")
    axes, names = figure.subplots(), list(next(iter(losses.values())))
    for offset, name in zip(np.linspace(-0.33, 0.33, len(names)), names, strict=True):
        ratios = np.array([found[name] / found[reference].mean() for found in losses.values()])
        places = np.indices(ratios.shape)[0] + offset
        axes.semilogy(places.ravel(), ratios.ravel(), ".", label=name)
    axes.axhline(1, color="grey", linewidth=0.5)
    axes.set_xticks(range(len(losses)), list(losses), rotation=35, ha="right")
    axes.set_ylabel(f"final loss over {reference}'s")
    figure.legend(loc="outside right center")
    figure.savefig("training.png", dpi=90)
