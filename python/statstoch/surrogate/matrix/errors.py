"""The errors that a forecast states.

A squared error is a sum of terms, with weights that are fitted to held-out runs. Each term is a measure of how far
the forecast has been from equilibrium, remembered for a short, a middling or a long time.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from ..timeline import Timeline
from .frame import MatrixFrame

# In steps.
_MEMORIES = (3.0, 12.0, 50.0)
_MEASURES, _SIZES = 8, 5
# A miss should be at most twice the stated error, and that at most four times the miss. This is the middle.
_SAFETY = 1.15
# For how many steps the sampling error of the start's own members counts.
_START_MEMORY = 12.0
# Past the training range, the error grows by up to this share of the response.
_OUTSIDE_SHARE = 0.5
_FITS, _THINNING = 200, 7


class MatrixErrors(nn.Module):
    weights: Tensor  # for the mean and for the variance: one for each term
    shares: Tensor  # the same, for each variable
    greatest: Tensor
    rarity: Tensor  # for both: takes a departure to units of how far the training runs went in its direction

    def __init__(self, frame: MatrixFrame) -> None:
        super().__init__()
        self.frame = frame
        # Before any fit, the error is about as large as the response.
        self.register_buffer("weights", torch.full((2, _MEASURES * len(_MEMORIES) + 1), 0.3))
        self.register_buffer("shares", torch.ones(2, frame.equations.system.n))
        self.register_buffer("greatest", torch.ones(_SIZES))
        self.register_buffer("rarity", torch.eye(frame.equations.system.n).repeat(2, 1, 1))

    def _departures(self, path: Timeline) -> Tensor:
        return torch.stack([path.mean, path.variance[..., : path.mean.shape[-1]] - 1]).flatten(1, 2)

    def _sizes(self, history: Timeline, path: Timeline) -> Tensor:
        """Mean squares of the departures of the mean, the variances, the flux, the forcing and the damping."""
        first = torch.zeros_like(path.mean[..., :1])
        flux = self.frame.unexpected_flux(history).square().sum(-1)[None]
        drives = [torch.cat([0 * path.mean[:1], part]) for part in self.frame.equations.drives(path.fields)]
        variance = path.variance[..., : path.mean.shape[-1]] - 1
        squares = (path.mean.square(), variance.square(), torch.cat([flux.mean(-1, True), first[1:]]))
        return torch.stack([part.mean(-1) for part in (*squares, *(drive.square() for drive in drives))], -1)

    def _terms(self, history: Timeline, path: Timeline, sizes: Tensor) -> Tensor:
        assert history.knows_flux is not None
        mean, variance, flux = sizes.unbind(-1)[:3]
        unknown = torch.cat([1 - history.knows_flux, 0 * mean[1:]])
        rare = (self._departures(path) @ self.rarity).square().mean(-1).view(2, *mean.shape)
        measures = torch.stack([mean, variance, mean.square(), variance.square(), *rare, flux, unknown], -1)[..., None]
        rates = 1 / sizes.new_tensor(_MEMORIES)
        remembered = [0 * measures[0] * rates]
        # A step's error goes with the larger of its two ends.
        for measure in measures[:-1].maximum(measures[1:]):
            remembered.append(remembered[-1].lerp(measure, rates))
        # The last term is the equilibrium's own error.
        return torch.nn.functional.pad(torch.stack(remembered).flatten(2), (0, 1), value=1e-5)

    def set_range(self, runs: Timeline) -> None:
        # A change of damping by a thousandth in a step is outside a training that had none.
        self.greatest.copy_(self._sizes(runs, runs).amax((0, 1)).clamp(min=1e-6))
        departures = self._departures(runs)
        values, vectors = torch.linalg.eigh(departures.mT @ departures)
        typical = values.median(-1, keepdim=True)[0].clamp(min=1e-30)
        self.rarity.copy_(vectors * (values / typical).clamp(min=0.1).rsqrt()[:, None])

    def fit(self, forecast: Callable[[Timeline], Timeline], history: Timeline, truth: Timeline, members: float) -> None:
        """The most likely weights, given that a miss holds the truth's sampling noise too."""
        assert history.knows_flux is not None
        standardised, terms, misses = self.frame.equations.standardised, [], []
        for start in (history, replace(history, knows_flux=0 * history.knows_flux)):
            path = forecast(start)
            terms.append(self._terms(start, path, self._sizes(start, path))[1:].flatten(0, 1))
            misses.append(torch.stack(standardised(path.mean - truth.mean, path.variance - truth.variance))[:, 1:])
        variance = standardised(truth.mean, truth.variance)[1][1:].flatten(0, 1).repeat(2, 1).double()
        design, squares = torch.cat(terms).double(), torch.cat(misses, 1).flatten(1, 2).double().square()
        if not (design.isfinite().all() and squares.isfinite().all()):
            return
        noise = torch.stack([variance, 2 * variance.square()]) / members
        weights, shares = torch.full_like(self.weights, 0.01).double(), torch.ones_like(self.shares).double()[:, None]
        # Neighbouring times tell much the same.
        design, squares, noise = design[::_THINNING], squares[:, ::_THINNING], noise[:, ::_THINNING]
        for _ in range(_FITS):
            # Multiplicative updates, which keep every weight positive.
            common = (weights @ design.T)[..., None]
            expected = common * shares + noise + 1e-12
            above, below = squares / expected.square(), 1 / expected
            ratio = ((above * shares).sum(-1) @ design) / ((below * shares).sum(-1) @ design + 1e-300)
            weights = weights * ratio.clamp(0.01, 100)
            shares = shares * ((above * common).sum(1, True) / (below * common).sum(1, True)) ** 0.3
        self.weights.copy_(weights.clamp(min=1e-9))
        self.shares.copy_(shares[:, 0].clamp(min=1e-3))

    @torch.no_grad()
    def forward(self, history: Timeline, path: Timeline, members: float) -> dict[str, Tensor]:
        history, path = (part.map(lambda _, tensor: tensor.detach()) for part in (history, path))
        sizes, n = self._sizes(history, path), path.mean.shape[-1]
        terms = self._terms(history, path, sizes)
        squares = _SAFETY**2 * (terms @ self.weights.T)[..., None] * self.shares
        excess = (sizes / self.greatest).amax(-1).cummax(0)[0].clamp(1, 100)[..., None, None]
        response = terms[..., : 2 * len(_MEMORIES)].unflatten(-1, (2, -1)).amax(-1, True)
        squares = squares * excess + (_OUTSIDE_SHARE * (1 - excess.rsqrt())).square() * response
        variance = path.variance[..., :n]
        fading = (-2 / _START_MEMORY * torch.arange(len(sizes)).to(sizes)).exp()[:, None, None, None]
        squares = squares + fading / members * torch.stack([variance.abs(), 2 * variance.square()], -2)
        (mean, variance), steady = squares.sqrt().transpose(0, 1).unbind(-2), self.frame.equations.steady_variances[:n]
        return {"mean_field_error": mean * steady.sqrt(), "site_variance_error": variance * steady}
