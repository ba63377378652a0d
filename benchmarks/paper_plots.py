"""The paper's two figures."""

from matplotlib.figure import Figure


def phase_diagrams(success, ranks, percents, path):
    figure = Figure(figsize=(2.4 * len(success), 2.9), layout="constrained")
    panels = figure.subplots(1, len(success), sharey=True)
    for panel, (method, share) in zip(panels, success.items(), strict=True):
        panel.pcolormesh(ranks, percents, share, cmap="gray", vmin=0, vmax=1, shading="nearest")
        panel.set(title=method, xlabel="rank")
    panels[0].set_ylabel("entries corrupted (%)")
    figure.suptitle("Recovery of a 100 × 100 × 100 tensor: white is success")
    figure.savefig(path, dpi=90)


def against_size(means, sides, methods, path):
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    for k, (panel, name) in enumerate(zip(figure.subplots(1, 2), ("RSE", "seconds"), strict=True)):
        panel.semilogy(sides, means[:, :, k], "o-", label=methods)
        panel.set(xlabel="side of the cube", ylabel=name, xticks=sides)
    figure.legend(*panel.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=90)
