"""The figures of a calibration."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from opcorr.evaluation.figures import gallery, grid_of
from opcorr.io.tensor_files import under

Arrays = Mapping[str, np.ndarray]


def found_values(arrays: Arrays) -> Figure:
    """Each unknown's values, with bars of twice their uncertainty, beside the stated ones."""
    values, uncertainty, stated = (under(n, arrays) for n in ("values", "uncertainty", "stated"))
    figure, each = grid_of(len(values))
    for panel, (name, found) in zip(each, values.items(), strict=True):
        places, bars = np.arange(found.size), 2 * uncertainty[name].ravel()
        panel.plot(places, stated[name].ravel(), "x", color="grey", label="stated")
        panel.errorbar(places, found.ravel(), bars, fmt="o", ms=3, lw=0.8, label="found")
        if found.size > 1:
            panel.set_xlabel("entry" if found.ndim == 1 else "entry, row by row")
        else:
            name += f" = {found.item():.5g} ± {uncertainty[name].item():.2g}"
            panel.set_xticks([])
        panel.set_title(name, parse_math=False)
    figure.legend(*each[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def before_and_after(arrays: Arrays, errors: Mapping[str, float]) -> Figure:
    images = under("images", arrays)
    titled = {f"{n} values\nleft-out error {errors[n]:.3f}": images[n] for n in ("stated", "found")}
    return gallery([titled], side_by_side=True)
