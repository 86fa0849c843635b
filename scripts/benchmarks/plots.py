"""Draws the figures that the parts have recorded."""

from pathlib import Path
from typing import Any

Rows = dict[str, dict[str, float]]


def speed(axes: Any, rows: Rows) -> None:
    axes.bar_label(axes.barh(list(rows), [it["ramlog"] for it in rows.values()]), fmt="%.2f")
    axes.axvline(1, color="black", linewidth=1)
    axes.invert_yaxis()
    axes.set_xlabel("ramlog's rate over the best peer's")


def memory(axes: Any, rows: Rows) -> None:
    servers = list(next(iter(rows.values())))
    for number, server in enumerate(servers):
        places = [at + (number - len(servers) / 2 + 0.5) / (len(servers) + 1) for at in range(len(rows))]
        axes.bar(places, [it[server] for it in rows.values()], 1 / (len(servers) + 1), label=server)
    axes.set(xticks=range(len(rows)), xticklabels=list(rows), ylabel="bytes held over peak resident", ylim=(0, 1.1))
    axes.legend(ncols=len(servers), fontsize="small", loc="upper center")


def cleaning(panels: Any, rates: Rows, costs: Rows) -> None:
    sizes = list(dict.fromkeys(name.split(", ")[0] for name in rates))
    for line, rows, label in zip(
        panels, (rates, costs), ("writes/s", "bytes to a backup\nper byte logged"), strict=True
    ):
        for name, points in rows.items():
            size, levels, choice = name.split(", ")
            style = ("C0" if levels == "two levels" else "C1") + ("-" if choice == "uniform" else "--")
            line[sizes.index(size)].plot(
                list(map(int, points)), list(points.values()), style, label=f"{levels}, {choice}"
            )
        line[0].set_ylabel(label)
        for axes in line:
            axes.set_ylim(bottom=0)
    for size, top, bottom in zip(sizes, *panels, strict=True):
        top.set_title(f"values of {size}")
        bottom.set_xlabel("live data, % of capacity")
    panels[1][0].legend(fontsize="small")


def draw(figures: dict[str, Rows], directory: Path) -> None:
    from matplotlib.figure import Figure

    directory.mkdir(parents=True, exist_ok=True)
    for name, plot in (("speed", speed), ("memory", memory)):
        if name in figures:
            figure = Figure((9, 3.6), layout="constrained")
            plot(figure.subplots(), figures[name])
            figure.savefig(directory / f"{name}.png")
    if "cleaning rate" in figures:
        figure = Figure((9, 5), layout="constrained")
        cleaning(figure.subplots(2, 3, sharex=True), figures["cleaning rate"], figures["cleaning cost"])
        figure.savefig(directory / "cleaning.png")
