"""The simulations of Testa et al. (2026), at the paper's sizes. Figures go to docs/figures."""

from functools import partial
from itertools import product
from pathlib import Path

import joblib
import matplotlib.pyplot as plt
import numpy as np
from common import arguments, covers, print_header, print_row, rate, replicate, width

from fate import fate
from fate.datasets import simulate_linear, simulate_matern
from fate.learners import FunGCN

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
LEVELS = (0, 0.25, 0.5, 0.75, 1)
COLOURS = {"dr": "#0072B2", "ipw": "#E69F00", "or": "#009E73"}
RECIPE = {"folds": 5, "normalize": False, "clip": 0}
RIGHT, WRONG = "x1 + x2 + x3 + x4 + x5", "z1 + z2 + z3"
SPECIFICATIONS = {
    "both right": (RIGHT, RIGHT),
    "propensity wrong": (RIGHT, WRONG),
    "outcome wrong": (WRONG, RIGHT),
    "both wrong": (WRONG, WRONG),
}
PAPERS_SETTINGS = {
    "pruning": 0.7, "k_gcn": 10, "lr": 5e-5, "epochs": 50, "batch_size": 1, "patience": 5,
    "min_delta": 0, "val_size": 0,
}  # fmt: skip
TRAINED = {}


class SharedFunGCN(FunGCN):
    """Trains once on each training set, which three of a seed's fits have in common."""

    def fit(self, X, y, **extra):
        key = joblib.hash([self.get_params(), X, y])
        if key not in TRAINED:
            TRAINED[key] = vars(super().fit(X, y, **extra))
        vars(self).update(TRAINED[key])
        return self


def squared_error(fit, truth):
    return float(np.trapezoid((fit.params - truth) ** 2, truth.index))


def band_scores(fit, truth):
    paper, ours = fit.conf_band(method="gp-quantile"), fit.conf_band()
    inside = covers(paper, truth.to_numpy())
    return {
        "share": inside.mean(),
        "paper whole": inside.all(),
        "whole": covers(ours, truth.to_numpy()).all(),
        "paper width": width(paper),
        "width": width(ours),
    }


def corrupted_fits(alpha_pi, alpha_mu, jumps, seed):
    made = simulate_matern(alpha_pi=alpha_pi, alpha_mu=alpha_mu, jumps=jumps, seed=seed)
    given = {"propensity_model": made.propensity, "outcome_model": made.predictions, "seed": seed}
    fit = partial(fate, "Y ~ A", made.data, made.curves, **given, **RECIPE)
    return {estimator: fit(estimator=estimator) for estimator in COLOURS}, made.truth


def corrupted(alpha_pi, alpha_mu, jumps, rng, number):
    fits, truth = corrupted_fits(alpha_pi, alpha_mu, jumps, number)
    errors = {name: squared_error(fit, truth) for name, fit in fits.items()}
    return errors | band_scores(fits["dr"], truth)


def run_corrupted(cells, jumps, options):
    """The same seeds serve every cell, as in the paper."""
    return {cell: replicate(partial(corrupted, *cell, jumps), "", options) for cell in cells}


def print_corrupted(runs):
    print_header(
        "α_π", "α_μ", "DR", "IPW", "OR", "Paper's band: share of domain",
        "Paper's band: whole curve", "Sup-t: whole curve", "Sup-t: width",
    )  # fmt: skip
    for cell, own in runs.items():
        print_row(
            *cell, *(f"{1e4 * own[name].mean():,.1f}" for name in COLOURS),
            f"{own.share.mean():.3f} ± {own.share.sem():.3f}", rate(own["paper whole"]),
            rate(own.whole), f"{own.width.mean():.3f}",
        )  # fmt: skip


def panels(rows, columns, **options):
    size = (3.4 * columns, 3 * rows) if rows == 1 else (2.2 * columns, 1.8 * rows)
    return plt.subplots(rows, columns, figsize=size, layout="constrained", **options)


def save(figure, name):
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(FIGURES / f"paper-{name}.png", dpi=80)


def draw_example(ax, jumps):
    fits, truth = corrupted_fits(0.75, 0.25, jumps, 0)
    band = fits["dr"].conf_band(method="gp-quantile")
    ax.fill_between(band.index, band.lower, band.upper, color=COLOURS["dr"], alpha=0.2, lw=0)
    for name, fit in fits.items():
        ax.plot(fit.params, color=COLOURS[name], label=name.upper())
    ax.plot(truth, "k:", label="Truth")
    ax.set(title="One data set: α_π = 0.75, α_μ = 0.25", xlabel="time", ylabel="Effect")
    ax.legend(frameon=False)


def draw_coverage(ax, runs):
    for label, colour, cells in [
        ("α_π", "#8C510A", [(level, 0) for level in LEVELS]),
        ("α_μ", "#56B4E9", [(0, level) for level in LEVELS]),
    ]:
        for column, style in [("share", "-o"), ("paper whole", ":x"), ("whole", "--s")]:
            ax.plot(
                LEVELS, [runs[cell][column].mean() for cell in cells], style, color=colour, ms=4
            )
        ax.plot([], [], color=colour, label=f"{label} varies")
    for label, style in [("Paper: share", "-o"), ("Paper: whole", ":x"), ("Sup-t: whole", "--s")]:
        ax.plot([], [], style, color="0.3", ms=4, label=label)
    ax.axhline(0.95, color="0.6", lw=0.8)
    ax.set(title="Coverage of DR", xlabel="Corruption", ylim=(0.4, 1.02))
    ax.legend(frameon=False, fontsize="x-small", ncols=2, loc="lower left")


def draw_boxes(ax, columns, labels):
    boxes = ax.boxplot(columns, tick_labels=labels, patch_artist=True, flierprops={"ms": 2})
    for box, median, label in zip(boxes["boxes"], boxes["medians"], labels, strict=True):
        box.set_facecolor(COLOURS.get(label.lower(), "0.8"))
        median.set_color("black")
    ax.set_yscale("log")


def corruption(options):
    runs = run_corrupted(product(LEVELS, LEVELS), False, options)
    print_corrupted(runs)
    figure, axes = panels(1, 4)
    draw_example(axes[0], jumps=False)
    for ax, side, title in [
        (axes[1], 0, "Propensity corrupted"),
        (axes[2], 1, "Outcome corrupted"),
    ]:
        cells = [(0, level) if side else (level, 0) for level in LEVELS]
        for name, colour in COLOURS.items():
            ax.plot(LEVELS, [runs[cell][name].mean() for cell in cells], "-o", color=colour, ms=4)
        ax.set(title=title, xlabel="α_μ" if side else "α_π", ylabel="Mean squared error")
    draw_coverage(axes[3], runs)
    save(figure, "main")

    figure, axes = panels(5, 5, sharey=True, sharex=True)
    for ax, (cell, own) in zip(axes.flat, runs.items(), strict=True):
        draw_boxes(ax, [own[name].clip(lower=1e-6) for name in COLOURS], ["DR", "IPW", "OR"])
        ax.set_title("α_π = {}, α_μ = {}".format(*cell), fontsize="small")
    figure.supylabel("Squared error (cut at 1e-6)")
    save(figure, "both")

    cells = [cell for cell in runs if 0 in cell]
    jumping = run_corrupted(cells, True, options)
    print_corrupted(jumping)
    figure, axes = panels(1, 3)
    draw_example(axes[0], jumps=True)
    draw_coverage(axes[1], jumping)
    widths = [np.concatenate([own[c]["paper width"] for c in cells]) for own in (runs, jumping)]
    draw_boxes(axes[2], widths, ["Continuous", "With jumps"])
    axes[2].set_title("Mean width of the paper's band")
    save(figure, "jumps")


def explicit(model, rng, number):
    made, row = simulate_linear(seed=number), {}
    TRAINED.clear()
    fit = partial(
        fate, data=made.data, curves=made.curves, outcome_model=model, seed=number, **RECIPE
    )
    for name, (outcome, propensity) in SPECIFICATIONS.items():
        formula = f"Y ~ A | {outcome} | {propensity}"
        for estimator in COLOURS:
            # IPW and OR have one model each, so two of the four cases repeat the others.
            key = {"dr": name, "ipw": propensity, "or": outcome}[estimator], estimator
            if key not in row:
                found = fit(formula, estimator=estimator, progress=False)
                row[key] = {estimator: squared_error(found, made.truth)}
                row[key] |= band_scores(found, made.truth) if estimator == "dr" else {}
            row |= {f"{name}: {measure}": value for measure, value in row[key].items()}
    return {key: value for key, value in row.items() if isinstance(key, str)}


def explicit_design(name, model, options):
    runs = replicate(partial(explicit, model), "", options)
    print_header(
        f"Models ({len(runs)} seeds)", "DR", "IPW", "OR", "Paper's band: share of domain",
        "Paper's band: whole curve", "Sup-t: whole curve",
    )  # fmt: skip
    figure, axes = panels(1, 4, sharey=True)
    for ax, case in zip(axes, SPECIFICATIONS, strict=True):
        own = runs.filter(like=case).rename(columns=lambda column: column.split(": ")[1])
        print_row(
            case, *(f"{1e4 * own[estimator].median():,.0f}" for estimator in COLOURS),
            f"{own.share.mean():.3f} ± {own.share.sem():.3f}", rate(own["paper whole"]),
            rate(own.whole),
        )  # fmt: skip
        draw_boxes(ax, [own[estimator] for estimator in COLOURS], ["DR", "IPW", "OR"])
        ax.set_title(case.capitalize())
    axes[0].set_ylabel("Squared error")
    if name:
        save(figure, name)


TABLES = {
    "corruption": corruption,
    "linear": partial(explicit_design, "linear", "ols"),
    "fungcn": partial(explicit_design, "fungcn", SharedFunGCN()),
    "papers-fungcn": partial(explicit_design, None, SharedFunGCN(**PAPERS_SETTINGS)),
}

if __name__ == "__main__":
    chosen = arguments(__doc__, TABLES, replications=50)
    FIGURES.mkdir(exist_ok=True)
    for table in chosen.tables:
        TABLES[table](chosen)
