"""The exact equations of Lorenz-96's mean and whole covariance, for a lattice of any length.

Only the third moments are closed, by banded matrices D and Σ. docs/method.md derives the step.
"""

from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from ...kernels.reference import rk4_step, tendency
from ...kernels.torch_state import untransformed

# How many sites to either side each thing reaches.
MEAN_REACH = 4
PATCH_REACH = 3
ROW_REACH = 7
AVERAGE_REACH = 5
DAMPING_REACH = 5
NOISE_REACH = 3
LEAST_SITES = 2 * ROW_REACH + 2
_NEAR_PAIRS = [(a, b) for a in range(-PATCH_REACH, PATCH_REACH + 1) for b in range(a, PATCH_REACH + 1)] + [
    (0, b) for b in range(-ROW_REACH, ROW_REACH + 1) if abs(b) > PATCH_REACH
]
# The last three are σ²/s², d/s and the step times s.
INPUTS = 2 * MEAN_REACH + 1 + len(_NEAR_PAIRS) + 3
FLUX_INPUTS = len(_NEAR_PAIRS)
# A row of D, a row of Σ, and the energy that flows in from the left.
OUTPUT_WIDTHS = (2 * DAMPING_REACH + 1, 2 * NOISE_REACH + 1, 1)
# Keeps the ratios finite for an initial condition with no spread.
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class Stencils:
    """Index tables and constant matrices for one length of lattice."""

    window: Tensor  # (n × 9) sites
    near: Tensor  # (n × 36) entries of a flattened covariance
    damping_bands: Tensor
    noise_bands: Tensor
    feedback: Tensor  # (2 n): C[j + 1, j − 1], then C[j − 2, j − 1]
    by_lag: Tensor
    average: Tensor  # (n, n), symmetric
    jacobian: Tensor  # from the window of the mean to a row of A
    centre: Tensor
    cosines: Tensor  # from sums by lag to the variances of the modes
    identity: Tensor


def _stencils(n: int, dtype: torch.dtype, device: torch.device) -> Stencils:
    sites = torch.arange(n)

    def entries(pairs: list[tuple[int, int]]) -> Tensor:
        rows, columns = torch.tensor(pairs).T
        return ((sites[:, None] + rows) % n * n + (sites[:, None] + columns) % n).flatten()

    def bands(reach: int) -> Tensor:
        return entries([(0, offset) for offset in range(-reach, reach + 1)])

    distance = (sites[:, None] - sites + n // 2) % n - n // 2
    jacobian = torch.zeros(2 * MEAN_REACH + 1, 2 * DAMPING_REACH + 1)
    for factor, column, sign in ((-1, 1, 1), (-1, -2, -1), (1, -1, 1), (-2, -1, -1)):
        jacobian[MEAN_REACH + factor, DAMPING_REACH + column] = sign
    indices = {
        "window": bands(MEAN_REACH) % n,
        "near": entries(_NEAR_PAIRS),
        "damping_bands": bands(DAMPING_REACH),
        "noise_bands": bands(NOISE_REACH),
        "feedback": torch.cat([entries([(1, -1)]), entries([(-2, -1)])]),
        "by_lag": entries([(0, lag) for lag in range(n)]),
    }
    matrices = {
        "average": (AVERAGE_REACH + 1 - distance.abs()).relu().double() / (AVERAGE_REACH + 1) ** 2,
        "jacobian": jacobian,
        "centre": torch.arange(-DAMPING_REACH, DAMPING_REACH + 1) == 0,
        "cosines": (2 * torch.pi / n * torch.outer(sites, sites[: n // 2 + 1]).double()).cos() / n**2,
        "identity": torch.eye(n),
    }
    return Stencils(
        **{name: table.to(device) for name, table in indices.items()},
        **{name: matrix.to(device, dtype) for name, matrix in matrices.items()},
    )


@lru_cache(maxsize=8)
def _cached_stencils(n: int, dtype: torch.dtype, device: torch.device) -> Stencils:
    # They outlive the call, and with it any mode or transform that it is under.
    with torch.inference_mode(False):
        return untransformed(lambda _: _stencils(n, dtype, device))


def stencils_for(like: Tensor) -> Stencils:
    return _cached_stencils(like.shape[-1], like.dtype, like.device)


def _scales(mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The local variance σ², and the local size s of the whole field."""
    average = stencils_for(mean).average
    spread = covariance.diagonal(dim1=1, dim2=2) @ average + _LEAST_VARIANCE
    return spread, torch.addmm(spread, mean.square(), average).sqrt()


def local_inputs(mean: Tensor, covariance: Tensor, damping: Tensor, dt: float) -> Tensor:
    """What the closure sees from each site, (batch, n, INPUTS). None of it changes with the scale of the field."""
    tables = stencils_for(mean)
    spread, size = _scales(mean, covariance)
    window = mean.index_select(1, tables.window).view(*mean.shape, -1) / size[..., None]
    near = covariance.flatten(1).index_select(1, tables.near).view(*mean.shape, -1) / spread[..., None]
    return torch.cat([window, near, torch.stack([spread / size.square(), damping / size, dt * size], -1)], -1)


def flux_inputs(mean: Tensor, covariance: Tensor, flux: Tensor) -> Tensor:
    """The flux near each site in units of σ³, (batch, n, FLUX_INPUTS)."""
    near = flux.flatten(1).index_select(1, stencils_for(mean).near).view(*mean.shape, -1)
    return near / _scales(mean, covariance)[0][..., None] ** 1.5


def _dense(bands: Tensor, places: Tensor) -> Tensor:
    batch, n, _ = bands.shape
    return bands.new_zeros(batch, n * n).index_copy(1, places, bands.flatten(1)).view(batch, n, n)


def close(mean: Tensor, covariance: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """The bands of D and Σ: the outputs with their units, and D with the diagonal under which they only move energy."""
    tables = stencils_for(mean)
    spread, size = _scales(mean, covariance)
    damping, noise, flow = outputs.split(OUTPUT_WIDTHS, -1)
    rate = spread / size
    damping = damping * rate[..., None]
    noise = noise * (spread / size.sqrt())[..., None]
    flow = flow[..., 0] * rate * spread.roll(1, 1)
    rows = covariance.flatten(1).index_select(1, tables.damping_bands).view(damping.shape)
    gain = noise.square().sum(-1) / 2 - (damping * rows).sum(-1) + flow - flow.roll(-1, 1)
    return torch.addcmul(damping, ((gain / spread) @ tables.average)[..., None], tables.centre), noise


def _half_step(mean: Tensor, covariance: Tensor, fields: Tensor, dt: float) -> Tensor:
    """RK4 for the mean, under the feedback of a covariance that is held."""
    ahead, behind = covariance.flatten(1).index_select(1, stencils_for(mean).feedback).chunk(2, 1)
    total_forcing = fields[:, 0] + ahead - behind
    damping = fields[:, 1]
    return rk4_step(lambda u, _: tendency(u, total_forcing, damping, torch.roll), mean, 0.0, dt / 2)


def local_step(mean: Tensor, covariance: Tensor, outputs: Tensor, fields: Tensor, dt: float) -> tuple[Tensor, ...]:
    """C ← G (C + N) Gᵀ + N with N = ½ dt ΣΣᵀ, between two half steps of the mean. Also returns G and Σ."""
    tables = stencils_for(mean)
    middle = _half_step(mean, covariance, fields, dt)
    damping, noise = close(mean, covariance, outputs)
    bands = middle.index_select(1, tables.window).view(*middle.shape, -1) @ tables.jacobian - damping
    operator = _dense(torch.addcmul(bands, fields[:, 1, :, None], tables.centre, value=-1), tables.damping_bands)
    # G = exp(dt (A − D)), to fourth order.
    matrix = torch.add(tables.identity, operator, alpha=dt / 4)
    for order in (3, 2, 1):
        matrix = torch.baddbmm(tables.identity, operator, matrix, alpha=dt / order)
    noise = _dense(noise, tables.noise_bands)
    source = torch.bmm(noise, noise.mT) * (dt / 2)
    covariance = torch.baddbmm(source, torch.bmm(matrix, covariance + source), matrix.mT)
    return _half_step(middle, covariance, fields, dt), covariance, matrix, noise


def sums_of(covariance: Tensor) -> Tensor:
    """Its diagonal, and then its sums by lag."""
    tables = stencils_for(covariance)
    n = covariance.shape[-1]
    by_lag = covariance.flatten(-2).index_select(-1, tables.by_lag).unflatten(-1, (n, n)).sum(-2)
    return torch.cat([covariance.diagonal(dim1=-2, dim2=-1), by_lag], -1)


def variances_from(sums: Tensor) -> Tensor:
    """Those of the sites, then those of the modes."""
    sites, by_lag = sums.chunk(2, -1)
    return torch.cat([sites, by_lag @ stencils_for(by_lag).cosines], -1)
