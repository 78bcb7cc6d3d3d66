"""Find the cheap operator's unknowns from the training split's data, without its images."""

from torch import Tensor

from opcorr.calibration.doubts import doubts
from opcorr.calibration.factory import adjustable_of
from opcorr.calibration.fit import fit
from opcorr.io.schemas import FoundUnknowns
from opcorr.io.tensor_files import nest, save_tensors
from opcorr.operators.measures import signature
from opcorr.stages.problem import Problem
from opcorr.stages.task import Task

SHOWN_WEIGHT = 3  # times the fit's lambda, which is too weak for a picture


def run(task: Task) -> None:
    problem, data = Problem(task), task.store("data")
    adjustable = adjustable_of(problem.pair, problem.facts.settings, problem.device)

    def scan(index: int) -> Tensor:
        return problem.tensor(data.read("data", index, index + 1)[0])

    count = min(len(data), task.config.training.calibration_scans)
    estimate = fit(adjustable, scan, count, task.config.solver.constraint)
    shown, weight = estimate.scans.first(1).with_all_samples(), SHOWN_WEIGHT * estimate.after.weight
    trials = {"stated": estimate.before, "found": estimate.after}
    images = {name: shown.solved(trial.offsets, weight).images[0] for name, trial in trials.items()}
    stated = adjustable.unknowns.values(estimate.before.offsets)
    findings = FoundUnknowns(
        left_out_errors={name: trial.score for name, trial in trials.items()},
        doubts=tuple(doubts(estimate)),
        signature=signature(adjustable.at(estimate.offsets)),
    )
    tensors = estimate.tensors() | nest("stated", stated) | nest("images", images)
    save_tensors(task.output, tensors, task.record(findings))
