"""The errors that a forecast states.

A squared error is a sum of terms, whose weights are fitted to held-out runs. Each term is a measure of how far the
forecast has been from equilibrium, remembered for a short, a middling or a long time. Some kinds of cause are learned
far better than others, so the response counts with a weight for each kind, by that kind's share of all causes.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..timeline import Timeline
from ..matrix.frame import MatrixFrame

# In steps.
_MEMORIES = (3.0, 12.0, 50.0)
_CAUSES, _OTHER_MEASURES, _SIZES = 5, 4, 5
# For so many steps a push or a flux acts, which makes their sizes comparable with that of a start.
_PUSH_STEPS, _FLUX_STEPS = 10, 3
# A miss should be at most twice the stated error, and that at most four times the miss.
_SAFETY = 1.3
# For how many steps the sampling error of the start's own members counts.
_START_MEMORY = 12.0
# Past the training range, the error grows by up to this share of the response.
_OUTSIDE_SHARE = 0.5
# A response goes on changing for this share of the spin-up. Until then, a time past the training runs is out of range.
_SETTLING_SHARE = 1 / 6
# Misses have heavy tails: Student's, with these degrees of freedom. Neighbouring times tell much the same.
_FREEDOM, _THINNING, _FITS = 4, 7, 100


class MatrixErrors(nn.Module):
    weights: Tensor  # for the mean and for the variance: one for each term
    shares: Tensor  # the same, for each variable
    greatest: Tensor  # of each size, in training
    longest: Tensor  # of the training runs, in steps

    def __init__(self, frame: MatrixFrame, spin_up_steps: float) -> None:
        super().__init__()
        self.frame, self.settling_steps = frame, _SETTLING_SHARE * spin_up_steps
        # Before any fit, the error is about as large as the response.
        self.register_buffer("weights", torch.full((2, (2 * _CAUSES + _OTHER_MEASURES) * len(_MEMORIES) + 1), 0.3))
        self.register_buffer("shares", torch.ones(2, frame.equations.system.n))
        self.register_buffer("greatest", torch.ones(_SIZES))
        self.register_buffer("longest", torch.ones(()))

    def _sizes(self, history: Timeline, path: Timeline) -> Tensor:
        """Mean squares of the departures of the mean, the variances, the flux, the forcing and the damping."""
        flux = self.frame.unexpected_flux(history).square().sum(-1)[None]
        drives = [pad(part, (0, 0, 0, 0, 1, 0)).square() for part in self.frame.equations.drives(path.fields)]
        variance = path.variance[..., : path.mean.shape[-1]] - 1
        squares = (path.mean.square(), variance.square(), pad(flux, (0, 0, 0, 0, 0, len(path.fields))), *drives)
        return torch.stack([part.mean(-1) for part in squares], -1)

    def _causes(self, history: Timeline, path: Timeline, flux: Tensor, members: float) -> Tensor:
        """So far, the shares of: the system's own forcing, another, a scaled start, another, and the start's flux."""
        assert history.covariance is not None
        equations, covariance, n = self.frame.equations, history.covariance[0], path.mean.shape[-1]

        def split(values: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
            along = (values @ nn.functional.normalize(equations.whitening @ direction, dim=0)).square() / n
            return along, (values.square().mean(-1) - along).relu()

        pushes = torch.stack(split(_PUSH_STEPS * equations.drives(path.fields)[0], equations.steady_fields[0]), -1)
        scaled, moved = split(history.mean[0], equations.steady_mean)
        size = covariance.diagonal(dim1=1, dim2=2).mean(1)
        stretched = covariance.square().sum((1, 2)) / n - size.square()
        # Sampling noise is no cause. Where there is none at all, the causes count alike.
        starts = (
            torch.stack([scaled + (size - 1).square(), moved + stretched, _FLUX_STEPS**2 * flux], -1)
            - 2 * (n + 2) / members
        ).relu()
        causes = torch.cat([pad(pushes, (0, 0, 0, 0, 1, 0)).cummax(0)[0], starts.expand(len(path.mean), -1, -1)], -1)
        return nn.functional.normalize(causes + 1e-9, p=1, dim=-1)

    def _terms(self, history: Timeline, path: Timeline, members: float) -> tuple[Tensor, Tensor, Tensor]:
        """(time, batch, terms); also the remembered response of the mean and of the variance, and the sizes."""
        assert history.knows_flux is not None
        sizes = self._sizes(history, path)
        mean, variance, flux = sizes.unbind(-1)[:3]
        unknown = torch.cat([1 - history.knows_flux, 0 * mean[1:]])
        measures = torch.stack([mean, variance, mean.square(), variance.square(), flux, unknown], -1)[..., None]
        rates = 1 / sizes.new_tensor(_MEMORIES)
        remembered = [0 * measures[0] * rates]
        # A step's error goes with the larger of its two ends.
        for measure in measures[:-1].maximum(measures[1:]):
            remembered.append(remembered[-1].lerp(measure, rates))
        response, others = torch.stack(remembered).tensor_split([2], 2)
        by_cause = self._causes(history, path, flux[0], members)[..., None] * response.flatten(2)[:, :, None]
        # The last term is the equilibrium's own error.
        return pad(torch.cat([by_cause.flatten(2), others.flatten(2)], 2), (0, 1), value=1e-5), response, sizes

    def set_range(self, runs: Timeline) -> None:
        # A change of damping by a thousandth in a step is outside a training that had none.
        self.greatest.copy_(self._sizes(runs, runs).amax((0, 1)).clamp(min=1e-6))
        self.longest.fill_(len(runs.fields))

    def fit(self, forecast: Callable[[Timeline], Timeline], history: Timeline, truth: Timeline, members: float) -> None:
        assert history.knows_flux is not None
        standardised, terms, misses = self.frame.equations.standardised, [], []
        for start in (history, replace(history, knows_flux=0 * history.knows_flux)):
            path = forecast(start)
            terms.append(self._terms(start, path, members)[0])
            misses.append(torch.stack(standardised(path.mean - truth.mean, path.variance - truth.variance), 2))
        variance = standardised(truth.mean, truth.variance)[1]
        noise = torch.stack([variance, 2 * variance.square()], 2) / members
        design, miss, noise = (
            torch.cat(parts, 1)[2::_THINNING].flatten(0, 1).double() for parts in (terms, misses, [noise, noise])
        )
        if len(design) and design.isfinite().all() and miss.isfinite().all():
            weights, shares = _most_likely(design, miss.square(), noise)
            self.weights.copy_(weights.clamp(min=1e-9))
            # A variable whose misses are lost in the noise is not thereby known to be exact.
            self.shares.copy_(shares.maximum(0.1 * shares.mean(-1, True)).clamp(min=1e-3))

    def forward(self, history: Timeline, path: Timeline, members: float) -> dict[str, Tensor]:
        history, path = (part.map(lambda _, tensor: tensor.detach()) for part in (history, path))
        (terms, response, sizes), n = self._terms(history, path, members), path.mean.shape[-1]
        squares = _SAFETY**2 * (terms @ self.weights.T)[..., None] * self.shares
        steps = torch.arange(len(sizes)).to(sizes)[:, None]
        overtime = (steps.clamp(max=self.settling_steps) / self.longest).square()
        excess = (sizes / self.greatest).amax(-1).cummax(0)[0].maximum(overtime).clamp(1, 100)[..., None, None]
        squares = squares * excess + (_OUTSIDE_SHARE * (1 - excess.rsqrt())).square() * response.amax(-1, True)
        variance = path.variance[..., :n]
        fading = (-2 / _START_MEMORY * steps).exp()[..., None, None]
        squares = squares + fading / members * torch.stack([variance.abs(), 2 * variance.square()], -2)
        (mean, variance), steady = squares.sqrt().transpose(0, 1).unbind(-2), self.frame.equations.steady_variances[:n]
        return {"mean_field_error": mean * steady.sqrt(), "site_variance_error": variance * steady}


def _most_likely(design: Tensor, squares: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Weights and shares, for misses of (samples, 2, n) that hold the truth's sampling noise too.

    The updates multiply, which keeps all positive. The causes first share their weights, and then part from there.
    """
    weights, shares = design.new_full((2, design.shape[1]), 0.01), squares.new_ones(squares.shape[1:])
    by_cause, tied = 2 * _CAUSES * len(_MEMORIES), weights
    for fit in range(2 * _FITS):
        common = (design @ weights.T)[..., None]
        expected = common * shares + noise + 1e-12
        above, below = (_FREEDOM + 1) * squares / (_FREEDOM * expected + squares) / expected, 1 / expected
        up, down = (weights * ((part * shares).mean(-1).T @ design) for part in (above, below))
        if fit < _FITS:
            for part in (up, down):
                part[:, :by_cause] = part[:, :by_cause].unflatten(1, (_CAUSES, -1)).sum(1).repeat(1, _CAUSES)
            tied = weights
        # A weak pull holds what few runs tell of.
        pull = (tied / weights).log()
        weights = weights * (up + 0.05 * pull.relu() + 1e-3) / (down + 0.05 * (-pull).relu() + 1e-3)
        shares = shares * ((above * common).sum(0) / (below * common).sum(0)) ** 0.3
    return weights, shares
