"""Electrical impedance tomography: scikit-fem on a fine mesh, against a rough linear model.

    python examples/eit.py

An image is the conductivity that inclusions add to a square body of conductivity 1. The data are
the voltages that they take away, between each two of 16 electrodes.
"""

from functools import cached_property

import numpy as np
import skfem
from scipy.ndimage import gaussian_filter
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad

import opcorr

SIDE, ELECTRODES, NOISE = 32, 16, 0.002
CONTACT = 0.1  # the conductance from the whole surface to the ground


class Body:
    """Linear elements, on a mesh with so many cells along each side of a pixel."""

    def __init__(self, cells):
        nodes = np.linspace(0, 1, SIDE * cells + 1)
        mesh = skfem.MeshTri.init_tensor(nodes, nodes)
        self.basis = skfem.Basis(mesh, skfem.ElementTriP1())
        rows, columns = (mesh.p[:, mesh.t].mean(1) * SIDE).astype(int)
        self.pixels = rows * SIDE + columns  # of each triangle
        surface = self.basis.boundary()
        self.grounding = skfem.BilinearForm(lambda u, v, _: CONTACT * u * v).assemble(surface)

        @skfem.LinearForm
        def electrode(v, w):
            apart = np.angle((w.x[0] - 0.5 + 1j * (w.x[1] - 0.5)) * np.exp(-1j * w.turn))
            return np.exp(-((apart / 0.12) ** 2)) * v

        turns = np.arange(ELECTRODES) * 2 * np.pi / ELECTRODES
        pads = np.array([electrode.assemble(surface, turn=turn) for turn in turns]).T
        pads /= pads.sum(0)
        self.currents = pads - pads.mean(1, keepdims=True)  # in at one, and out at all
        self.baseline = self.currents.T @ self.potentials(np.zeros((SIDE, SIDE)))

    def potentials(self, x):
        conduction = skfem.BilinearForm(lambda u, v, w: w.sigma * dot(grad(u), grad(v)))
        matrix = conduction.assemble(self.basis, sigma=1 + x.ravel()[self.pixels, None])
        return splu((matrix + self.grounding).tocsc(), "MMD_AT_PLUS_A").solve(self.currents)

    def data(self, potentials):
        return self.baseline - self.currents.T @ potentials

    def simulate(self, x):
        return self.data(self.potentials(x))

    @cached_property
    def gradients(self):
        """From the nodes' values to each triangle's two slopes, times the root of its area."""
        slopes = np.array([shape[0].grad[..., 0] for shape in self.basis.basis]).T
        slopes = slopes * np.sqrt(self.basis.dx.sum(1))[:, None, None]
        nodes = self.basis.element_dofs.T.repeat(2, 0).ravel()
        return csr_array((slopes.ravel(), nodes, np.arange(0, slopes.size + 1, 3)))

    def fields(self, potentials):
        """[triangle, axis, electrode]."""
        return (self.gradients @ potentials).reshape(-1, 2, ELECTRODES)

    def linearised(self):
        """The matrix of the derivative at an empty image."""
        fields = self.fields(self.potentials(np.zeros((SIDE, SIDE))))
        matrix = np.zeros((SIDE**2, ELECTRODES, ELECTRODES))
        np.add.at(matrix, self.pixels, fields.mT @ fields)
        return matrix.reshape(SIDE**2, -1).T


def inclusions(rng, count):
    """One to three discs in each image, which conduct up to four times as well as the body."""
    rows, columns = np.indices((SIDE, SIDE))
    images = np.zeros((count, SIDE, SIDE))
    for image in images:
        discs = rng.uniform([7, 7, 3, 1], [24, 24, 6, 3], (rng.integers(1, 4), 4))
        for row, column, radius, value in discs:
            image[np.hypot(rows - row, columns - column) < radius] = value
    return gaussian_filter(images, (0, 0.7, 0.7))


def learned(fine, rng, **more):
    shape, cheap = (ELECTRODES, ELECTRODES), Body(1).linearised()
    images = inclusions(rng, 256)
    return opcorr.learn(fine.simulate, cheap, images, noise=NOISE, data_shape=shape, **more)


def scan(fine, image, rng):
    clean = fine.simulate(image)
    return clean + NOISE * np.abs(clean).max() * rng.normal(size=clean.shape)


if __name__ == "__main__":
    rng, fine = np.random.default_rng(0), Body(7)
    model, [truth] = learned(fine, rng, workers=2), inclusions(rng, 1)
    image = model.reconstruct(scan(fine, truth, rng))
    print(f"a new image's error: {np.linalg.norm(image - truth) / np.linalg.norm(truth):.3f}")
