"""Keeping a slow operator's answers on disk, so that none is lost and none is used when stale.

Each run saves its answers in a batch, a folder of its own, and never changes another's. A batch
serves once one of its calls has been made again with the same answer. That call is always one that
is needed, so the check stays within a budget.
"""

import hashlib
import logging
import os
import time
import zipfile
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from opcorr.errors import InputError
from opcorr.io.atomic import replacing
from opcorr.io.entries import reading
from opcorr.operators.base import Operator
from opcorr.operators.calling import UserOperator, has_adjoint
from opcorr.operators.workers import Answer, answer, answers
from opcorr.runtime import Progress

log = logging.getLogger(__name__)

GROUP = 8  # images that go to an operator of batches at once
ANSWERS = "[0-9a-f]" * 32 + "-[0-9]*.npz"  # the image's hash, and which call on that image it is
ROUNDING = 1e-4  # of an answer's norm
NOISE_MARGIN = 1.3  # times the distance between two answers for one image
FAILURES_IN_A_ROW = 5  # after so many, an image that has worked before shows whether A still does


def _key(values: np.ndarray) -> str:
    return hashlib.sha256(f"{values.shape}".encode() + values.tobytes()).hexdigest()[:32]


def _names(images: Tensor) -> list[str]:
    """An image that comes twice is asked twice: that is how noise is measured."""
    seen, names = Counter[str](), []
    for key in map(_key, images.numpy(force=True)):
        seen[key] += 1
        names.append(f"{key}-{seen[key]}.npz")
    return names


def _read(file: Path) -> tuple[np.ndarray, float]:
    """An answer, and the seconds that it took."""
    with reading(file), np.load(file) as stored:
        return stored["data"], float(stored["seconds"])


class Remembered:
    """`forward`, with each answer checked and saved as soon as it is there."""

    def __init__(self, operator: Operator, folder: Path, workers: int = 1) -> None:
        if folder.is_file():
            raise InputError(f"{folder} is not a folder, so it cannot hold the answers")
        self.operator, self.folder, self.workers = operator, folder, workers
        self.failures: list[str] = []
        self.in_a_row, self.has_worked = 0, list[Tensor]()
        self.own = folder / f"answers-{time.time_ns()}-{os.getpid()}"
        self.batches = defaultdict[Path, set[str]](set)  # their files' names, the oldest first
        for file in [*folder.glob(ANSWERS), *sorted(folder.glob(f"answers-*/{ANSWERS}"))]:
            if zipfile.is_zipfile(file):  # one that a copy cut short is asked for again
                self.batches[file.parent].add(file.name)
        self.checked: dict[Path, int] = {}  # with the nonzero pixels of the image that agreed
        self.stale: set[Path] = set()
        self.saved_seconds = 0.0  # that the answers which were found had taken
        users = [part for part in operator.modules() if isinstance(part, UserOperator)]
        self.group = GROUP if all(part.subclass for part in users) else 1

    def __len__(self) -> int:
        return sum(map(len, self.batches.values()))

    def _giving_up(self, problem: str) -> InputError:
        kept = f". {len(self)} earlier call(s) are kept in {self.folder}" if len(self) else ""
        return InputError(problem + kept)

    def _keep(self, image: Tensor, name: str, given: Answer) -> None:
        if isinstance(given.data, str):
            self.failures.append(given.data)
            self.in_a_row += 1
            return
        with replacing(self.own / name) as partial, partial.open("wb") as stream:
            np.savez(stream, data=given.data, seconds=given.seconds)
        self.batches[self.own].add(name)
        self.saved_seconds -= given.seconds
        self.in_a_row, self.has_worked = 0, [image.clone()]

    def _check_that_it_works(self) -> None:
        again = answer(self.operator, torch.stack(self.has_worked)) if self.has_worked else []
        if not again or isinstance(again[0].data, str):
            raise self._giving_up(self.failures[-1])
        self.in_a_row = 0

    def _ask(self, images: Tensor, names: list[str], missing: list[int], may_fail: bool) -> None:
        pending, progress = deque(missing), Progress(len(missing), "calling the simulator:", 5)

        def groups() -> Iterator[list[int]]:
            while pending:
                yield [pending.popleft() for _ in range(min(self.group, len(pending)))]

        for index, given in answers(self.operator, images, groups(), self.workers):
            self._keep(images[index], names[index], given)
            progress.advance()
            if self.in_a_row and not may_fail:
                raise self._giving_up(self.failures[-1])
            if self.in_a_row >= FAILURES_IN_A_ROW:
                self._check_that_it_works()
                if pending:  # that call took this one's place in the budget
                    pending.pop()

    def _fresh(self, image: Tensor, name: str) -> np.ndarray:
        if name not in self.batches[self.own]:
            self._keep(image, name, given := answer(self.operator, image[None])[0])
            if isinstance(given.data, str):
                raise self._giving_up(given.data)
        return _read(self.own / name)[0]

    def _twins(self) -> list[np.ndarray]:
        """The latest two answers for one image, if there are any."""
        for batch, names in reversed(self.batches.items()):
            for second in sorted(name for name in names if name.endswith("-2.npz")):
                if (first := second.replace("-2.", "-1.")) in names:
                    return [_read(batch / name)[0].astype(complex) for name in (first, second)]
        return []

    def _agrees(self, stored: np.ndarray, image: Tensor, name: str, is_asked_twice: bool) -> bool:
        """Whether a new call gives this answer, but for rounding and the operator's own noise."""
        norm, fresh = np.linalg.norm, self._fresh(image, name).astype(complex)
        if stored.size != fresh.size:
            return False
        if (change := norm(fresh - stored.reshape(fresh.shape))) <= ROUNDING * norm(fresh):
            return True
        if has_adjoint(self.operator):  # it has no noise
            return False

        def is_noise(first: np.ndarray, second: np.ndarray) -> bool:
            # Noise may be constant, or grow with the signal. Few values measure it only roughly.
            sizes = ((norm(own), abs(own).max()) for own in (fresh, first))
            growth = max(ours / (theirs or 1) for ours, theirs in zip(*sizes, strict=True))
            margin = NOISE_MARGIN + 10 / fresh.size**0.5
            return bool(change <= margin * max(1, growth) * norm(first - second))

        # Another image's noise can vouch for an answer, but only this one's can rule it out.
        if not is_asked_twice and (twins := self._twins()):
            is_exact = norm(twins[0] - twins[1]) <= ROUNDING * norm(twins[0])
            if is_exact or is_noise(*twins):
                return not is_exact
        names = (f"{name.partition('-')[0]}-{number}.npz" for number in (1, 2))
        return is_noise(*(self._fresh(image, own).astype(complex) for own in names))

    def sources(self, images: Tensor) -> dict[str, Path]:
        """The batch that serves each image's name, for those that have an answer already."""
        names, found = _names(images), dict[str, Path]()
        # An image with empty pixels would miss a change there, so the fullest is called again.
        filled = images.flatten(1).count_nonzero(1).tolist()
        repeated = {name.replace("-2.", "-1.") for name in names if name.endswith("-2.npz")}
        for batch, held in list(self.batches.items()):
            useful = [i for i, name in enumerate(names) if name in held and name not in found]
            if useful and batch != self.own and batch not in self.stale:
                at = max(useful, key=lambda index: (names[index] in repeated, filled[index]))
                if filled[at] > self.checked.get(batch, -1):
                    stored, name = _read(batch / names[at])[0], names[at]
                    if not self._agrees(stored, images[at], name, name in repeated):
                        log.info("note: A has changed since its answers in %s", batch)
                        self.stale.add(batch)
                    self.checked[batch] = filled[at]
            if batch not in self.stale:
                found |= {names[index]: batch for index in useful}
        return dict.fromkeys(self.batches[self.own], self.own) | found

    def as_before(self, images: Tensor, data: Tensor) -> Tensor:
        """These images, or those that an earlier run chose from the same data.

        Chosen again with other threads or on another machine, they would differ by rounding, and
        none of their answers would be found.
        """
        file = self.folder / f"inputs-{_key(data.numpy(force=True))}-{len(images)}.npy"
        if not file.exists():
            with replacing(file) as partial:
                np.save(partial, images.numpy(force=True))
        with reading(file):
            return torch.from_numpy(np.load(file)).to(images)

    def __call__(self, images: Tensor, may_fail: bool = False) -> Tensor:
        """With `may_fail`, a call that fails is reported, and its data are NaN."""
        names, sources, failed = _names(images), self.sources(images), len(self.failures)
        if found := [x for x, name in zip(images, names, strict=True) if name in sources]:
            self.has_worked = self.has_worked or found[:1]
        self._ask(
            images, names, [n for n, name in enumerate(names) if name not in sources], may_fail
        )
        if new := self.failures[failed:]:
            log.warning(
                "warning: %d call(s) failed, and are skipped. The first: %s", len(new), new[0]
            )
        sources = dict.fromkeys(self.batches[self.own], self.own) | sources
        space = self.operator.data_space
        data = torch.full((len(names), *space.shape), torch.nan, dtype=space.dtype)
        for index, name in enumerate(names):
            if name in sources:
                values, seconds = _read(sources[name] / name)
                data[index] = torch.from_numpy(values.reshape(space.shape))
                self.saved_seconds += seconds
        return data.to(images.device)
