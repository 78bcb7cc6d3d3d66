"""Keeping a slow operator's answers on disk, so that no call is lost or made twice."""

import hashlib
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from opcorr.errors import InputError, Unavailable
from opcorr.io.atomic import replacing
from opcorr.io.entries import reading
from opcorr.operators.base import Operator
from opcorr.operators.calling import UserOperator

GROUP = 8  # images that go to an operator of batches at once


def answers_in(folder: Path) -> int:
    return len(list(folder.glob("*.npz")))


class Remembered:
    """`forward`, with each answer checked and saved as soon as it is there."""

    def __init__(self, operator: Operator, folder: Path) -> None:
        self.operator, self.folder = operator, folder
        self.saved_seconds = 0.0  # that the answers which were found had taken
        users = [part for part in operator.modules() if isinstance(part, UserOperator)]
        self.group = GROUP if all(part.subclass for part in users) else 1

    def _files(self, images: Tensor) -> Iterator[Path]:
        """An image that comes twice is asked twice: that is how noise is measured."""
        seen = Counter[str]()
        for image in images.numpy(force=True):
            key = hashlib.sha256(f"{image.shape}".encode() + image.tobytes()).hexdigest()[:32]
            seen[key] += 1
            yield self.folder / f"{key}-{seen[key]}.npz"

    def _call(self, images: Tensor, files: list[Path]) -> None:
        began = time.perf_counter()
        answers = self.operator.forward(images).numpy(force=True)
        seconds = (time.perf_counter() - began) / len(files)
        for file, data in zip(files, answers, strict=True):
            if np.isfinite(data).all():
                with replacing(file) as partial, partial.open("wb") as stream:
                    np.savez(stream, data=data, seconds=seconds)
                self.saved_seconds -= seconds
        if not np.isfinite(answers).all():
            raise InputError("the accurate operator returned NaN or infinite values")

    def _read(self, file: Path) -> np.ndarray:
        with reading(file), np.load(file) as stored:
            self.saved_seconds += float(stored["seconds"])
            return stored["data"]

    def __call__(self, images: Tensor) -> Tensor:
        files = list(self._files(images))
        missing = [index for index, file in enumerate(files) if not file.exists()]
        for first in range(0, len(missing), self.group):
            group = missing[first : first + self.group]
            try:
                self._call(images[group], [files[index] for index in group])
            except Unavailable:
                raise
            except InputError as error:
                kept = answers_in(self.folder)
                raise InputError(
                    f"{error}. {kept} earlier call(s) are kept in {self.folder}"
                ) from error
        return torch.from_numpy(np.array(list(map(self._read, files)))).to(images.device)
