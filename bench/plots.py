from pathlib import Path

from matplotlib.figure import Figure

from bench.measure import Samples

_SHARES = [1 - 10 ** (-nines / 20) for nines in range(1, 61)]


def latency(curves: dict[str, dict[str, Samples]], path: Path) -> None:
    figure = Figure(figsize=(6.5 * len(curves), 5.5), layout="constrained")
    for number, (title, contenders) in enumerate(curves.items(), 1):
        axes = figure.add_subplot(1, len(curves), number, title=title, xscale="log", yscale="log")
        for name, samples in contenders.items():
            style = "--" if name.startswith("floor") else "-"
            values = [samples.percentile(share) for share in _SHARES]
            width = 2.5 if name.startswith("Quotewire") else 1.2
            axes.plot([1 / (1 - share) for share in _SHARES], values, style, label=name, lw=width)
        axes.set_xticks([2, 10, 100, 1000], ["p50", "p90", "p99", "p99.9"])
        axes.set_ylabel("microseconds")
        axes.grid(alpha=0.3)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.07), ncols=2, frameon=False)
    figure.savefig(path, dpi=90)
