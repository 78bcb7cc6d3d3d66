"""Run the README's Python example, and draw its result beside the uncorrected one."""

import re
from pathlib import Path

import numpy as np
import torch

from opcorr.evaluation.figures import gallery, save
from opcorr.evaluation.tuning import Search, Validation
from opcorr.operators.measures import operator_norm
from opcorr.solvers.method import Linear

TOP = Path(__file__).parents[1]


def main() -> None:
    names: dict = {}
    exec(re.search(r"```python\n(.*?)```", (TOP / "README.md").read_text(), re.S)[1], names)
    model, images = names["model"], torch.from_numpy(names["images"][:9]).float()
    data = torch.from_numpy(np.array([names["slow"](x) for x in images.numpy()]))
    plain, start = Linear(model.approximate, operator_norm(model.approximate)), model.start(data)
    others = Validation(model.descent, data[1:], start[1:], images[1:], 300)
    chosen = Search(others, lambda _: [plain]).chosen(list(np.logspace(-5, 0, 11)))
    uncorrected = model.descent.solve(plain, data[:1], start[:1], chosen.weight, chosen.steps).x
    panels = {"truth": images[0].numpy(), "data": data[0].numpy()}
    for name, x in (("fast alone", uncorrected[0].numpy()), ("learned", names["image"])):
        error = np.linalg.norm(x - panels["truth"]) / np.linalg.norm(panels["truth"])
        panels[f"{name}\n{error:.3f}"] = x
    save(gallery([panels]), TOP / "docs/images/learned.png")


if __name__ == "__main__":
    main()
