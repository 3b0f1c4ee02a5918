"""The uncertainty estimates of a forecast.

A squared error is a sum of terms, whose weights are fitted to held-out runs. Each term is a measure of the forecast
itself, remembered for a short, a middling or a long time. Some kinds of case are learned far better than others, so
the response counts with a weight for each kind of cause, by that kind's share of all causes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .timeline import Timeline

# In steps.
_MEMORIES = (3.0, 12.0, 50.0)
# The true error should be at most twice the estimate, and the estimate at most four times the error.
_MARGIN = 1.3
# For how many steps the sampling error of the initial members counts.
_SAMPLING_MEMORY = 12.0
# The same for the error of a forecast that this one continues. It fades as slowly as any that this one makes.
_INHERITED_MEMORY = 2 * max(_MEMORIES)
# The noise of the held-out runs hides residuals below this share of the response, so none is claimed.
_LEAST_SHARE = 0.015
# Past the training range, the error grows by up to this share of the response.
_OUTSIDE_SHARE = 0.5
# A response goes on changing for this share of the spin-up. Until then, a time past the training runs is out of range.
_SETTLING_SHARE = 1 / 6
# Residuals have heavy tails: Student's, with these degrees of freedom. Neighbouring times tell much the same.
_FREEDOM = 4
_THINNING = 7
_FITS = 100


class Predictors(NamedTuple):
    """What a forecast shows of itself, each (time, batch, count)."""

    measures: Tensor  # mean squares: the response of the mean, that of the variances, and then any others
    causes: Tensor  # shares that add up to 1
    sizes: Tensor  # mean squares whose greatest values in training are its range


class FittedUncertainty(nn.Module, ABC):
    weights: Tensor  # for the mean and for the variance: one for each term
    shares: Tensor  # the same, for each variable; or one for all
    greatest: Tensor  # of each size, in training
    longest: Tensor  # of the training runs, in steps
    # How many there are of each of the `Predictors`.
    counts: ClassVar[tuple[int, int, int]]
    # Of terms that a fit may lose in the noise. The last is the equilibrium's own error.
    least_weights: ClassVar[dict[int, float]] = {-1: 0.1}

    def __init__(self, shares: int, spin_up_steps: float) -> None:
        super().__init__()
        measures, self.causes, sizes = self.counts
        self.settling_steps = _SETTLING_SHARE * spin_up_steps
        # Before any fit, the error is about as large as the response.
        self.register_buffer("weights", torch.full((2, (2 * self.causes + measures - 2) * len(_MEMORIES) + 1), 0.3))
        self.register_buffer("shares", torch.ones(2, shares))
        self.register_buffer("greatest", torch.ones(sizes))
        self.register_buffer("longest", torch.ones(()))

    @abstractmethod
    def predictors(self, history: Timeline, path: Timeline, members: float | Tensor) -> Predictors: ...

    def starts(self, history: Timeline) -> list[Timeline]:
        """The ways in which a user may give this initial condition."""
        return [history]

    @abstractmethod
    def squared_residuals(self, path: Timeline, truth: Timeline) -> Tensor:
        """(time, batch, 2, variables): of the mean and of the variance, each in a unit in which it is about 1."""

    @abstractmethod
    def sampling_noise(self, statistics: Timeline, path: Timeline) -> Tensor:
        """What the squared residuals of these statistics would be from an ensemble of one member."""

    @abstractmethod
    def variables(self, mean: Tensor, variance: Tensor, path: Timeline) -> dict[str, Tensor]:
        """Those of a dataset, (time, batch, ...), from errors in the units of the residuals."""

    @staticmethod
    def _terms(predictors: Predictors) -> tuple[Tensor, Tensor]:
        """(time, batch, terms); also the remembered response of the mean and of the variance."""
        measures = predictors.measures[..., None]
        rates = 1 / predictors.measures.new_tensor(_MEMORIES)
        remembered = [0 * measures[0] * rates]
        # A step's error goes with the larger of its two ends.
        for measure in measures[:-1].maximum(measures[1:]):
            remembered.append(remembered[-1].lerp(measure, rates))
        response, others = torch.stack(remembered).tensor_split([2], 2)
        by_cause = predictors.causes[..., None] * response.flatten(2)[:, :, None]
        return pad(torch.cat([by_cause.flatten(2), others.flatten(2)], 2), (0, 1), value=1e-5), response

    def set_range(self, runs: Timeline) -> None:
        # A change of damping by a thousandth in a step is outside a training that had none.
        self.greatest.copy_(self.predictors(runs, runs, torch.inf).sizes.amax((0, 1)).clamp(min=1e-6))
        self.longest.fill_(len(runs.fields))

    def fit(self, forecast: Callable[[Timeline], Timeline], history: Timeline, truth: Timeline, members: float) -> None:
        samples = []
        for start in self.starts(history):
            path = forecast(start)
            terms = self._terms(self.predictors(start, path, members))[0]
            samples.append((terms, self.squared_residuals(path, truth), self.sampling_noise(truth, path) / members))
        design, squares, noise = (
            torch.cat(parts, 1)[2::_THINNING].flatten(0, 1).double() for parts in zip(*samples, strict=True)
        )
        if self.shares.shape[1] == 1:
            squares = squares.mean(-1, True)
            noise = noise.mean(-1, True)
        if len(design) and design.isfinite().all() and squares.isfinite().all():
            weights, shares = _most_likely(design, squares, noise, self.causes)
            self.weights.copy_(weights.clamp(min=1e-9))
            for term, least in self.least_weights.items():
                self.weights[:, term].clamp_(min=least)
            # A variable whose residuals are lost in the noise is not thereby known to be exact.
            self.shares.copy_(shares.maximum(0.1 * shares.mean(-1, True)).clamp(min=1e-3))

    def forward(
        self, history: Timeline, path: Timeline, members: Tensor, inherited: Mapping[str, Tensor]
    ) -> dict[str, Tensor]:
        history, path = (part.map(lambda _, tensor: tensor.detach()) for part in (history, path))
        predictors = self.predictors(history, path, members[:, None])
        terms, response = self._terms(predictors)
        sizes = predictors.sizes
        squares = _MARGIN**2 * (terms @ self.weights.T)[..., None] * self.shares
        steps = torch.arange(len(sizes)).to(sizes)[:, None]
        overtime = (steps.clamp(max=self.settling_steps) / self.longest).square()
        excess = (sizes / self.greatest).amax(-1).cummax(0)[0].maximum(overtime).clamp(1, 100)[..., None, None]
        share = _LEAST_SHARE + _OUTSIDE_SHARE * (1 - excess.rsqrt())
        squares = squares * excess + share.square() * response.amax(-1, True)
        fading = ((-2 / _SAMPLING_MEMORY * steps).exp() / members)[..., None, None]
        squares = squares + fading * self.sampling_noise(path, path)
        mean, variance = squares.sqrt().unbind(-2)
        errors = self.variables(mean, variance, path)
        for name in inherited.keys() & errors.keys():
            errors[name] = errors[name].hypot(inherited[name] * (-steps[..., None] / _INHERITED_MEMORY).exp())
        return {name: error.transpose(0, 1) for name, error in errors.items()}


def _most_likely(design: Tensor, squares: Tensor, noise: Tensor, causes: int) -> tuple[Tensor, Tensor]:
    """Weights and shares, for residuals of (samples, 2, n) that hold the truth's sampling noise too.

    The updates multiply, which keeps all positive. The causes first share their weights, and then part from there.
    """
    weights = design.new_full((2, design.shape[1]), 0.01)
    shares = squares.new_ones(squares.shape[1:])
    by_cause = 2 * causes * len(_MEMORIES)
    tied = weights
    for fit in range(2 * _FITS):
        common = (design @ weights.T)[..., None]
        expected = common * shares + noise + 1e-12
        above = (_FREEDOM + 1) * squares / (_FREEDOM * expected + squares) / expected
        below = 1 / expected
        up, down = (weights * ((part * shares).mean(-1).T @ design) for part in (above, below))
        if fit < _FITS:
            for part in (up, down):
                part[:, :by_cause] = part[:, :by_cause].unflatten(1, (causes, -1)).sum(1).repeat(1, causes)
            tied = weights
        # A weak pull holds what few runs tell of.
        pull = (tied / weights).log()
        weights = weights * (up + 0.05 * pull.relu() + 1e-3) / (down + 0.05 * (-pull).relu() + 1e-3)
        shares = shares * ((above * common).sum(0) / (below * common).sum(0)) ** 0.3
    return weights, shares
