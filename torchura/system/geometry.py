"""Positions, distances and path loss."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchura._core.checks import Array, array, number, require
from torchura._core.errors import TorchuraError

_QUADRATURE_ORDER = 48


@dataclass(frozen=True)
class PathLoss:
    """The gain 1 / (1 + (distance / cutoff)^exponent), for distances of any shape.

    Args:
        exponent: How fast the gain falls far away.
        cutoff: The distance at which it is one half, in the unit of the positions.

    Example:
        >>> ura.PathLoss(exponent=2, cutoff=10)(torch.tensor([0.0, 10, 30]))
        tensor([1.0000, 0.5000, 0.1000])
    """

    exponent: float = 3.67
    cutoff: float = 13.57

    def __post_init__(self) -> None:
        for name in ("exponent", "cutoff"):
            object.__setattr__(self, name, number(name, getattr(self, name), 0, strict=True))

    def __call__(self, distance: Tensor) -> Tensor:
        return 1 / (1 + (distance / self.cutoff) ** self.exponent)


@dataclass(frozen=True, kw_only=True)
class AmplifiedPathLoss(PathLoss):
    """Another law times a `factor`, for a receiver whose units are not those of the path loss."""

    law: PathLoss
    factor: float

    def __call__(self, distance: Tensor) -> Tensor:
        return self.factor * self.law(distance)


class Geometry:
    """Where things stand. `Scenario.from_positions` builds one, and describes the arguments.

    Attributes:
        locations: [U, D], with D = 1, 2 or 3 coordinates.
        radio_units: [B, D].
        torus: The periods of the first coordinates, or None.
        tiles: [U, corners, D], or None.
        path_loss: The law that spread users follow, or None if the gains came from another function.
    """

    def __init__(
        self,
        locations: Array,
        radio_units: Array,
        *,
        torus: Array | None = None,
        tiles: Array | None = None,
        path_loss: PathLoss | None = None,
    ) -> None:
        self.locations = _positions("locations", locations)
        self.radio_units = _positions("radio_units", radio_units)
        self.torus = None if torus is None else array("torus", torus).flatten()
        self.tiles = None if tiles is None else array("tiles", tiles)
        self.path_loss = path_loss

        count, axes = self.locations.shape
        if self.radio_units.shape[1] != axes:
            raise TorchuraError(f"locations have {axes} coordinates, but radio_units have {self.radio_units.shape[1]}")
        if self.torus is not None:
            if not min(axes, 2) <= len(self.torus) <= axes:
                raise TorchuraError(f"torus needs one period for each axis, got {self.torus.tolist()}")
            require("torus", self.torus, self.torus > 0, "be positive")
        if self.tiles is not None:
            shape = list(self.tiles.shape)
            if len(shape) != 3 or shape[0] != count or shape[1] < 3 or shape[2] != axes or axes < 2:
                raise TorchuraError(f"tiles must have shape [{count}, 3 or more corners, {axes}], got {shape}")
            area = self._triangles()[1].sum(1)
            require("the area of tiles", area, area > 0, "be positive")

    def gains(self, points: Tensor, path_loss: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """From points [..., D] to every radio unit, [..., B]."""
        law = path_loss or self.path_loss
        assert law is not None
        return law(self.displacements(points).norm(dim=-1))

    def displacements(self, points: Tensor) -> Tensor:
        """From every radio unit to points [..., D] by the shortest way, [..., B, D]."""
        offset = points[..., None, :] - self.radio_units
        if self.torus is not None:
            wrapped, rest = offset.tensor_split([len(self.torus)], dim=-1)
            offset = torch.cat([wrapped - self.torus * (wrapped / self.torus).round(), rest], dim=-1)
        return offset

    def directions(self) -> Tensor:
        """[U, B], the angle in radians from the first axis at which each radio unit sees each location."""
        offset = self.displacements(self.locations)
        return torch.atan2(offset[..., 1] if offset.shape[-1] > 1 else torch.zeros_like(offset[..., 0]), offset[..., 0])

    def scatter(self, location: Tensor, rng: np.random.Generator) -> Tensor:
        """One uniform point in the tile of each of K locations, [K, D]."""
        return self.place(location, torch.from_numpy(rng.random((3, len(location)))))

    def cover(self, count: int) -> Tensor:
        """`count` points in each tile, [U, count, D], which fill it more evenly than random ones would."""
        index = torch.arange(count, dtype=torch.float64) + 0.5
        # A lattice with irrational steps has no gaps or clusters.
        uniform = torch.stack([index * math.sqrt(2) % 1, index / count, index * (1 + math.sqrt(5)) / 2 % 1])
        location = torch.arange(len(self.locations)).repeat_interleave(count)
        return self.place(location, uniform.repeat(1, len(self.locations))).unflatten(0, (-1, count))

    def place(self, location: Tensor, uniform: Tensor) -> Tensor:
        """The points [K, D] in the tiles of K locations for which numbers [3, K] in [0, 1) stand."""
        triangles, areas = self._triangles()
        pick, radial, lateral = uniform[..., None]
        shares = (areas.cumsum(1) / areas.sum(1, keepdim=True))[location, :-1]
        return _inside(triangles[location, (pick > shares).sum(1)], radial.sqrt(), lateral)

    def tile_gains(self) -> Tensor:
        """The mean gain over each tile, [U, B], by Gauss-Legendre quadrature."""
        triangles, areas = self._triangles()
        nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(_QUADRATURE_ORDER))
        nodes, weights = (nodes + 1) / 2, weights / 2
        rings = (
            2 * radial * weight * weights @ self.gains(_inside(triangles[:, :, None], radial, nodes[:, None]))
            for radial, weight in zip(nodes, weights, strict=True)
        )
        return (sum(rings) * areas[..., None]).sum(1) / areas.sum(1, keepdim=True)

    def _amplified(self, factor: float) -> "Geometry":
        """The same positions, with every gain `factor` times as large."""
        law = self.path_loss
        louder = law and AmplifiedPathLoss(law.exponent, law.cutoff, law=law, factor=factor)
        return Geometry(self.locations, self.radio_units, torus=self.torus, tiles=self.tiles, path_loss=louder)

    def _triangles(self) -> tuple[Tensor, Tensor]:
        """Each convex tile as a fan of triangles [U, T, 3, D], and their areas [U, T]."""
        assert self.tiles is not None
        apex = self.tiles[:, :1].expand_as(self.tiles[:, 2:])
        left, right = self.tiles[:, 1:-1], self.tiles[:, 2:]
        a, b = left - apex, right - apex
        squared = a.square().sum(-1) * b.square().sum(-1) - (a * b).sum(-1).square()
        return torch.stack([apex, left, right], dim=2), squared.clamp_min(0).sqrt() / 2


def _inside(triangle: Tensor, radial: Tensor, lateral: Tensor) -> Tensor:
    apex, left, right = triangle.unbind(-2)
    return apex + radial * (left + lateral * (right - left) - apex)


def _positions(name: str, value: Array) -> Tensor:
    points = array(name, value)
    if points.ndim != 2 or not len(points) or not 1 <= points.shape[1] <= 3:
        raise TorchuraError(f"{name} needs one row of 1 to 3 coordinates a point, got shape {list(points.shape)}")
    return points
