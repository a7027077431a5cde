"""Learning curves against stock Kaldi's tools: python -m benchmarks.curves PLOT.png"""

import sys

from matplotlib.figure import Figure

from benchmarks.protocols import print_head, print_row, stock_rates, supervised

TITLES = {"libri": "Open vocabulary", "digits": "Digits, another corpus", "kids": "Children, adult model"}


def curves(task: str) -> tuple[list[int], dict[str, list[float]]]:
    stock = stock_rates(task, "supervised")
    counts = sorted(stock["fmllr"])
    rates = {"unadapted": [supervised(task, 0, "").wer] * len(counts)}
    rates["stock fMLLR"] = [stock["fmllr"][count] for count in counts]
    rates["best stock tool"] = [min(tool.get(count, 100) for tool in stock.values()) for count in counts]
    return counts, rates | {"auto": [supervised(task, count, "auto").wer for count in counts]}


def main(path: str) -> None:
    figure = Figure((12, 3.4), layout="constrained")
    for axes, (task, title) in zip(figure.subplots(1, len(TITLES)), TITLES.items(), strict=True):
        counts, rates = curves(task)
        print_head(f"{task}: supervised word error rate", ["utterances", *counts])
        for (name, values), style in zip(rates.items(), (":k", "--xC7", "--sk", "-oC0"), strict=True):
            print_row(name, *values)
            axes.plot(counts, values, style, label=name, markersize=4)
        axes.set(xscale="log", title=title, xlabel="Transcribed utterances of each speaker")
        axes.set_ylabel("Word error rate (%)")
        axes.set_xticks(counts, map(str, counts))
        axes.minorticks_off()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(sys.argv[1])
