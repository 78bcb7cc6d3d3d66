"""The whole graph of jobs that a config asks for: one method a rule."""

from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import wraps
from typing import Any, Concatenate, ParamSpec

from opcorr.config.loading import section_for
from opcorr.config.registry import FAMILIES, FITTED, GENERATORS, METHODS, PAIRS
from opcorr.config.settings import Config
from opcorr.plan.job import Job
from opcorr.plan.slices import descent_slice, operator_slice, pick, scan_slices, source_slice

Arguments = ParamSpec("Arguments")
OPTIMISER_KEYS = ("batch_size", "learning_rate", "anneal", "relative_loss", "optimiser")
SAMPLING_KEYS = ("trajectories", "accurate_trajectories", "iterates", "lambda_range", "max_drift")


def _once(
    build: Callable[Concatenate["Graph", Arguments], Job],
) -> Callable[Concatenate["Graph", Arguments], Job]:
    """Rounds refer to all earlier rounds, so without this the graph grows exponentially."""

    @wraps(build)
    def cached(graph: "Graph", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Job:
        key = (build.__name__, *args, *kwargs.items())
        if key not in graph.jobs:
            graph.jobs[key] = build(graph, *args, **kwargs)
        return graph.jobs[key]

    return cached


class Graph:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.jobs: dict[tuple[Any, ...], Job] = {}
        self.seeds_run = [config.seed, *config.extra_seeds]
        self.operators = operator_slice(config)
        self.scans = scan_slices(config)
        used = {*config.datasets, *(n for t in config.transfer for n in (t.dataset, t.trained_on))}
        self.sources = {
            name: source_slice(name, config.data.sets[name])
            for name in used
            if config.data.sets[name].path
        }

    @_once
    def calibrate(self) -> Job:
        return Job("calibrate", {}, self.operators, plugins=(PAIRS[self.config.operators.pair],))

    @_once
    def fit(self, base: str) -> Job:
        fitted = self.config.fitted
        settings = {"columns": fitted.columns, "windows": fitted.windows if base == "local" else 1}
        return Job("fit", {"base": base}, settings, {"operators": self.calibrate()})

    def _split(self, seed: int, dataset: str, split: str) -> dict[str, Any]:
        count = getattr(self.config.data.sets[dataset], split)
        return {"seed": seed, "dataset": dataset, "split": split, "count": count}

    @_once
    def phantoms(self, seed: int, dataset: str, split: str) -> Job:
        spec, where = self.config.data.sets[dataset], self._split(seed, dataset, split)
        settings = where | pick(self.operators, "depth", "lateral") | self.sources.get(dataset, {})
        settings |= {"kind": spec.kind, "turn": spec.turn and split == "train"}
        plugins = (GENERATORS[spec.kind],) if spec.kind in GENERATORS else ()
        return Job("phantoms", where, settings, plugins=plugins)

    @_once
    def simulate(self, seed: int, dataset: str, split: str) -> Job:
        spec, where = self.config.data.sets[dataset], self._split(seed, dataset, split)
        inputs = {"operators": self.calibrate()}
        if spec.kind != "measurements":
            inputs["phantoms"] = self.phantoms(seed, dataset, split)
            return Job("simulate", where, where | {"noise": self.config.data.noise}, inputs)
        settings = where | self.sources[dataset]
        if split != "train":
            settings["reference_lambda"] = spec.reference_lambda
        return Job("simulate", where, settings, inputs, stage="measurements")

    def _training(self, dataset: str, family: str) -> dict[str, Any]:
        return section_for(self.config, "training", dataset, family)

    def _base(self, base: str) -> dict[str, Job]:
        return {"operators": self.calibrate()} | (
            {"fitted": self.fit(base)} if base in FITTED else {}
        )

    @_once
    def train(self, seed: int, dataset: str, family: str, round: int) -> Job:
        where = {"seed": seed, "dataset": dataset, "family": family, "round": round}
        training = self._training(dataset, family)
        settings = where | pick(training, *OPTIMISER_KEYS, "precision")
        settings["network"] = section_for(self.config, "network", dataset, family)
        settings["steps"] = training["steps" if round else "initial_steps"]
        settings["learning_rate"] *= training["decay"] ** round
        inputs = self._base(FAMILIES[family].base) | {"data": self.simulate(seed, dataset, "train")}
        for earlier in range(1, round + 1):
            inputs[f"iterates-{earlier}"] = self.iterates(seed, dataset, family, earlier)
        if round:
            inputs["model"] = self.train(seed, dataset, family, round - 1)
        return Job("train", where, settings, inputs, (FAMILIES[family].code,))

    @_once
    def iterates(self, seed: int, dataset: str, family: str, round: int) -> Job:
        where = {"seed": seed, "dataset": dataset, "family": family, "round": round}
        training = self._training(dataset, family)
        method = next(n for n, r in METHODS.items() if r.family == family and r.recursive)
        settings = where | pick(training, *SAMPLING_KEYS)
        settings["horizon"] = training["horizons"][round - 1]
        settings["solver"] = descent_slice(section_for(self.config, "solver", dataset, method))
        inputs = self._base(FAMILIES[family].base) | {"data": self.simulate(seed, dataset, "train")}
        inputs["model"] = self.train(seed, dataset, family, round - 1)
        return Job("iterates", where, settings, inputs)

    def _parts(self, seed: int, dataset: str, method: str, with_aem: bool = True) -> dict[str, Job]:
        """What a method is assembled from, once it has learned from `dataset`."""
        recipe = METHODS[method]
        parts = self._base(recipe.base)
        if recipe.family:
            rounds = len(self._training(dataset, recipe.family)["horizons"])
            parts["model"] = self.train(seed, dataset, recipe.family, rounds * recipe.recursive)
        if recipe.aem and with_aem:
            parts["aem"] = self.aem(seed, dataset, method)
        return parts

    @_once
    def aem(self, seed: int, dataset: str, method: str) -> Job:
        inputs = self._parts(seed, dataset, method, with_aem=False)
        inputs["data"] = self.simulate(seed, dataset, "train")
        settings = {"recipe": asdict(METHODS[method]), "rank": self.config.aem.rank}
        settings["noise"] = self.config.data.noise
        return Job("aem", {"seed": seed, "dataset": dataset, "method": method}, settings, inputs)

    @_once
    def tune(self, seed: int, dataset: str, method: str, trained_on: str) -> Job:
        recipe, solver = METHODS[method], section_for(self.config, "solver", dataset, method)
        where = {"seed": seed, "dataset": dataset, "method": method, "trained_on": trained_on}
        settings = where | {"recipe": asdict(recipe), "solver": descent_slice(solver)}
        settings |= {"steps": solver["steps"], "lambdas": sorted(solver["lambdas"])}
        settings["noise_factors"] = sorted(self.config.aem.noise_factors) if recipe.aem else [1.0]
        settings["finish_steps"] = solver["finish_steps"] if recipe.accurate_finish else 0
        inputs = self._parts(seed, trained_on, method)
        inputs["data"] = self.simulate(seed, dataset, "validation")
        return Job("tune", where, settings, inputs)

    @_once
    def evaluate(self, seed: int, dataset: str, method: str, trained_on: str, tuned_on: str) -> Job:
        where = {"seed": seed, "dataset": dataset, "method": method}
        where |= {"trained_on": trained_on, "tuned_on": tuned_on}
        inputs = self._parts(seed, trained_on, method)
        inputs["tuning"] = self.tune(seed, tuned_on, method, trained_on)
        inputs["data"] = self.simulate(seed, dataset, "test")
        return Job("evaluate", where, where | self.config.evaluation.model_dump(), inputs)

    @_once
    def export(self, dataset: str, method: str) -> Job:
        inputs = self._parts(self.config.seed, dataset, method)
        inputs["tuning"] = self.tune(self.config.seed, dataset, method, dataset)
        return Job("export", {"dataset": dataset, "method": method}, {}, inputs)

    def _results(self, seed: int, datasets: list[str]) -> Iterator[Job]:
        for dataset in datasets:
            for method in self.config.methods:
                yield self.evaluate(seed, dataset, method, dataset, dataset)

    @_once
    def figures(self, dataset: str) -> Job:
        seed = self.config.seed
        inputs = {"data": self.simulate(seed, dataset, "test")}
        for result in self._results(seed, [dataset]):
            inputs[f"result-{result.wildcards['method']}"] = result
            if model := result.inputs.get("model"):
                inputs[f"model-{result.wildcards['method']}"] = model
        return Job("figures", {"dataset": dataset}, {"methods": self.config.methods}, inputs)

    @_once
    def reconstruct(self, scan: str) -> Job:
        return Job("reconstruct", {"scan": scan}, self.scans[scan])

    @_once
    def toy(self) -> Job:
        return Job("toy", {})

    @_once
    def summary(self) -> Job:
        results: list[Job] = []
        for seed in self.seeds_run:
            results += self._results(seed, self.config.datasets)
            results += [
                self.evaluate(seed, move.dataset, move.method, move.trained_on, tuned_on)
                for move in self.config.transfer
                for tuned_on in (move.trained_on, move.dataset)
            ]
        inputs = {f"result-{index:04}": job for index, job in enumerate(dict.fromkeys(results))}
        return Job("summary", {}, {}, inputs)

    @_once
    def seeds(self) -> Job:
        return Job("seeds", {}, {}, {"summary": self.summary()})

    @_once
    def settings(self) -> Job:
        values = self.config.model_dump(mode="json", exclude={"device", "compute"})
        return Job("settings", {}, values)

    @_once
    def report(self) -> Job:
        inputs = {"settings": self.settings()}
        if self.config.datasets:
            inputs |= {"summary": self.summary(), "toy": self.toy(), "seeds": self.seeds()}
        inputs |= {f"figures-{name}": self.figures(name) for name in self.config.datasets}
        inputs |= {f"scan-{name}": self.reconstruct(name) for name in self.scans}
        settings = {"name": self.config.name, "datasets": self.config.datasets}
        return Job("report", {}, settings, inputs)

    def targets(self) -> list[Job]:
        """The report, and a model file for each method that learned something."""
        learned = [
            name
            for name in self.config.methods
            if METHODS[name].learns and not METHODS[name].accurate_finish
        ]
        models = [self.export(name, method) for name in self.config.datasets for method in learned]
        return [self.report(), *self.report().inputs.values(), *models]
