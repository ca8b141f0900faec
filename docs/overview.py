"""Draw the README's picture: python docs/overview.py. It needs the extra `plot`."""

from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.ticker import PercentFormatter
from PIL import Image

import geejax

RED, BLUE, PALE, GREY = "#c8452d", "#1f64a8", "#cfe0f1", "#6b6b6b"


def few_clusters(axes):
    design = geejax.Design(
        clusters=[10, 14, 20, 30, 40], size=10, family="binomial", rho=0.1, coef={"arm": 0}
    )
    analysis = geejax.Analysis(
        formula="~ arm", corr="exchangeable", cov=["robust", "kc"], df=["normal", "k-p"]
    )
    sizes = geejax.Study(design, analysis, reps=100_000).run().query("metric == 'size'")
    tests = {
        ("robust", "normal"): ("plain sandwich", RED),
        ("kc", "k-p"): ('cov="kc", df="k-p"', BLUE),
    }
    for test, (label, colour) in tests.items():
        rows = sizes.groupby(["cov", "df"]).get_group(test)
        axes.plot(rows["clusters"], rows["value"], "o-", color=colour, label=label)
    axes.axhline(0.05, color=GREY, linestyle="--", linewidth=1, zorder=0)
    axes.set(xlabel="clusters", ylabel="false positives of a 5% test", ylim=(0, 0.125))
    axes.set_yticks([0, 0.05, 0.1])
    axes.legend(loc="lower right")
    return "Tests with few clusters", "500,000 simulated binary trials"


def stepped_wedge(axes):
    design = geejax.Design(
        clusters=[12, 18, 24, 30, 36],
        periods=4,
        size=20,
        schedule="stepped-wedge",
        family="binomial",
        coef={"Intercept": np.log(0.3 / 0.7), "period": -0.1, "arm": np.log(0.5)},
        corr=geejax.nested("period"),
        corr_coef=[0.025, 0.05],
    )
    analysis = geejax.Analysis(
        formula="~ C(period) + arm",
        corr=design.corr,
        moments="maee",
        cov="kc",
        df="k-p",
        hypotheses="arm = 0",
    )
    exact = geejax.Study(replace(design, clusters=list(range(12, 37, 3))), analysis)
    curve = exact.analytic_power()
    drawn = geejax.Study(design, analysis, reps=1000).run().query("metric == 'power'")
    axes.plot(curve["clusters"], curve["power"], color=GREY, label="analytic")
    points = (drawn["clusters"], drawn["value"], 2 * drawn["mc_se"])
    axes.errorbar(*points, fmt="o", color=BLUE, label="simulated")
    axes.set(xlabel="clusters", ylabel="power", ylim=(0, 1), xticks=design.clusters)
    axes.legend(loc="lower left")
    inset = axes.inset_axes((0.55, 0.13, 0.4, 0.3), xticks=[], yticks=[])
    treated = np.arange(4) > np.arange(3)[::-1, None]
    inset.pcolormesh(treated, cmap=ListedColormap([PALE, BLUE]), edgecolors="white")
    inset.set_xlabel("period", fontsize=9, color=GREY)
    inset.set_ylabel("sequence", fontsize=9, color=GREY)
    inset.spines[:].set_visible(False)
    return "Cluster trials", "A stepped wedge, for an odds ratio of 0.5"


def ordinal(axes):
    data, levels = geejax.load_dataset("seizure"), ["0 to 2", "3 to 7", "8 or more"]
    data["burden"] = np.take(levels, np.digitize(data["seizures"], [3, 8]))
    fit = geejax.gee(
        "burden ~ trt + log(base)",
        data,
        groups="id",
        family=geejax.ordinal(*levels),
        corr=geejax.local_odds("uniform"),
        cov="md",
    )
    means = fit.marginal_means("trt")
    for arm, (label, colour) in enumerate({"placebo": GREY, "progabide": BLUE}.items()):
        rows, place = means[means["trt"] == arm], np.arange(3) + 0.2 * arm - 0.1
        axes.vlines(place, rows["conf_low"], rows["conf_high"], color=colour)
        axes.plot(place, rows["estimate"], "o", color=colour, label=label)
    axes.set_xticks(range(3), levels)
    axes.set(xlabel="seizures in two weeks", ylabel="probability", xlim=(-0.5, 2.5), ylim=(0, 0.6))
    axes.legend(loc="lower right")
    return "Ordinal outcomes", "An epilepsy trial, with 95% intervals"


def main():
    style = {"axes.spines.top": False, "axes.spines.right": False, "legend.fontsize": 10}
    plt.rcParams.update(style | {"font.size": 11})
    figure, panels = plt.subplots(1, 3, figsize=(12, 3.5), dpi=130, layout="constrained")
    figure.get_layout_engine().set(wspace=0.06, w_pad=0.1, h_pad=0.1)
    for axes, draw in zip(panels, (few_clusters, stepped_wedge, ordinal), strict=True):
        title, subtitle = draw(axes)
        axes.set_title(title, loc="left", weight="bold", pad=24)
        axes.text(0, 1.05, subtitle, transform=axes.transAxes, color=GREY, fontsize=10)
        axes.yaxis.set_major_formatter(PercentFormatter(1, 0))
    figure.canvas.draw()
    image = Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("RGB")
    image.quantize(128, Image.Quantize.MAXCOVERAGE).save(
        Path(__file__).with_suffix(".png"), optimize=True
    )


if __name__ == "__main__":
    main()
