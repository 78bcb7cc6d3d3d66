"""The GPU kernels without a GPU: `make test-triton`.

Triton reads TRITON_INTERPRET when it is imported, so each half runs in a process of its own.
"""

import os
import re
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from helpers import relative
from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.acoustics.geometry.grid import Grid
from opcorr.acoustics.geometry.media import tissue_maps
from opcorr.acoustics.geometry.medium import Medium
from opcorr.acoustics.waves import rays
from opcorr.acoustics.waves.adjustable import AdjustableDelays, map_grid
from opcorr.acoustics.waves.delays import Delays
from opcorr.operators.spaces import probe
from scanners import arc, line
from test_lattice import correction, layers

pytestmark = pytest.mark.triton
CPU, IS_INTERPRETED = torch.device("cpu"), bool(os.environ.get("TRITON_INTERPRET"))


def both_ways(operator):
    x, y = probe(operator.image_space, CPU, 2), probe(operator.data_space, CPU, 2)
    return lambda: (operator.forward(x), operator.adjoint(y))


def delays(shape, has_map=False, directivity=0):
    positions = np.random.default_rng(0).uniform(-3e-3, 6e-3, (5, len(shape)))
    medium = Medium(**tissue_maps(shape, wavy=True)) if has_map else Medium()
    return both_ways(Delays(Grid(shape, 1e-4), Detectors(positions), medium, 3, directivity))


def table_gradient():
    grid = Grid((40, 35), 1e-4, (-2e-3, -2e-3))
    plain = AdjustableDelays(grid, Detectors(arc(5, 0, 360, 4e-3)), Medium(), 3, 2)
    cells = map_grid(grid.view)
    bent = plain.with_table(plain.mean_slowness(1 + probe(cells.shape, CPU)[0] / 20, cells), cells)
    x, binned = probe(grid.shape, CPU)[0], probe(plain.data_shape, CPU)[0]
    return lambda: [bent.table_gradient(x, binned)]


CASES = {
    "image": lambda: delays((270, 35)),
    "image in a map": lambda: delays((40, 35), True, 3),
    "volume": lambda: delays((17, 34, 9), False, 2),
    "volume in a map": lambda: delays((9, 18, 11), True),
    "many bins": lambda: both_ways(Delays(Grid((1500, 2), 1e-4), Detectors(line(2)), Medium(), 6)),
    "derivative": table_gradient,
    "lattice": lambda: both_ways(correction(layers((12, 10), 8), 1).ready().operator),
}


@pytest.fixture
def with_kernels(monkeypatch):
    """Runs some work with the GPU's kernels, on the CPU's tensors."""
    monkeypatch.setattr(rays, "MAX_ENTRIES", 3000)  # so that maps have coarse tables

    def run(work):
        for module in ("delays", "lattice"):
            monkeypatch.setattr(f"opcorr.acoustics.waves.{module}.has_kernels", lambda _: True)
        return work()

    return run


class SharedMemory:
    """What the kernels' few lines of PTX do, which the interpreter cannot run."""

    def __call__(self, code, address, value):
        code, result = getattr(code, "value", code), address + 0
        words, values = address.handle.data // 4, value.handle.data
        if size := re.search(r"sums\[(\d+)\]", code):
            self.words, result.handle.data[...] = np.full(int(size[1]), 12345, np.int32), 0
        elif code.startswith("st."):
            self.words[words] = values
        elif code.startswith("ld."):
            result.handle.data[...] = self.words[words]
        else:
            np.add.at(self.words, words, values.view(np.float32).round().astype(np.int32))
        return result


@pytest.mark.skipif(not IS_INTERPRETED, reason="needs TRITON_INTERPRET=1")
@pytest.mark.parametrize("name", CASES)
def test_interpreted_kernels_match_the_cpus(name, with_kernels, monkeypatch):
    monkeypatch.setattr("opcorr.acoustics.waves.triton_delays._in_shared_memory", SharedMemory())
    expected = (work := CASES[name]())()
    for found, wanted in zip(with_kernels(work), expected, strict=True):
        assert relative(found, wanted) < 1e-5


@pytest.mark.skipif(IS_INTERPRETED, reason="needs the compiler")
@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize("name", CASES)
def test_kernels_compile(name, capability, with_kernels, monkeypatch):
    from triton import JITFunction
    from triton.backends.compiler import GPUTarget
    from triton.runtime import driver

    card = SimpleNamespace(
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
        get_current_device=lambda: capability,
        get_current_stream=lambda device: 0,
    )
    compiled = []

    def compiling(kernel, grid):
        return lambda *given, **more: compiled.append(kernel.warmup(*given, grid=grid, **more))

    driver.set_active(card)
    monkeypatch.setattr(JITFunction, "__getitem__", compiling)
    with_kernels(CASES[name]())
    assert compiled
    for kernel in compiled:
        assert kernel.asm["cubin"] and f".target sm_{capability}" in kernel.asm["ptx"]
