"""A normal approximation of the target, and the coordinates in which that is standard.

It has a full covariance for the head of a position: the P parameters, and M smooth shapes of the
jumps' scores. What is rough in those is standard already.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jmstats.common.arrays import Floats

_LEAST_CURVATURE = 0.2  # by the free parameters, whose priors have about as much


@dataclass(frozen=True)
class Approximation:
    mean: Floats  # (P + M,)
    root: Floats  # (P + M, P + M) of the covariance
    shapes: Floats  # (M, E) orthonormal

    @classmethod
    def of(cls, mean: Floats, precision: Floats, shapes: Floats) -> Approximation:
        values, vectors = np.linalg.eigh(precision)
        # Unlike the eigenvectors, the symmetric root has no arbitrary signs.
        root = vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE)) @ vectors.T
        return cls(mean, root, shapes)

    def head(self, vectors: Floats) -> Floats:
        size = len(self.mean) - len(self.shapes)
        return np.concatenate([vectors[..., :size], vectors[..., size:] @ self.shapes.T], axis=-1)

    def _with_head(self, vector: Floats, old: Floats, new: Floats) -> Floats:
        size = len(self.mean) - len(self.shapes)
        return np.concatenate([new[:size], vector[size:] + (new - old)[size:] @ self.shapes])

    def position(self, standard: Floats) -> Floats:
        head = self.head(standard)
        return self._with_head(standard, head, self.mean + self.root @ head)

    def standard(self, position: Floats) -> Floats:
        head = self.head(position)
        return self._with_head(position, head, np.linalg.solve(self.root, head - self.mean))

    def slopes(self, gradient: Floats) -> Floats:
        """Turn a gradient by the position into that by the standard coordinates."""
        head = self.head(gradient)
        return self._with_head(gradient, head, head @ self.root)

    def fitted_to(self, positions: Floats, gradients: Floats) -> Approximation:
        """Learn from the heads (N, P + M) of some draws and their gradients, with this as a prior.

        The covariance C solves C Var[gradient] C = Var[position], which is exact for a normal law
        however few or poorly mixed the draws are.
        """
        standard = np.linalg.solve(self.root, (positions - self.mean).T)
        slopes, (size, count) = (gradients @ self.root).T, standard.shape
        share = count / (count + size + 10)
        spread, steepness = (
            share * np.cov(each, bias=True) + (1 - share) * np.eye(size)
            for each in (standard, slopes)
        )
        inverse = _power(steepness, -0.5)
        covariance = (
            inverse @ _power(steepness @ inverse @ spread @ inverse @ steepness, 0.5) @ inverse
        )
        shift = standard.mean(axis=1) + covariance @ slopes.mean(axis=1)
        return replace(
            self, mean=self.mean + self.root @ shift, root=self.root @ _power(covariance, 0.5)
        )


def _power(matrix: Floats, power: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, 1e-12) ** power @ vectors.T)
