"""A whole rollout in one call of a kernel, which gives no gradients and no members."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...kernels.arrays import Fields
from ...kernels.registration import arrays_of
from ...kernels.stepping import precision_of
from ...kernels.torch_state import is_plain_call
from ..timeline import Timeline
from .eddies import STRIDE
from .equations import LEAST_ENERGY, MOST_GAIN, Conserving, MatrixEquations
from .stepper import FARTHEST, MatrixStepper

if TYPE_CHECKING:
    from .network import MatrixMemory
    from .prepared import PreparedWeights

# As in `padded_row` of cpp/problems.hpp.
_ROW_MULTIPLE = 16


def is_served(stepper: MatrixStepper) -> bool:
    if torch.is_grad_enabled() or stepper.request.members:
        return False
    return is_plain_call(stepper.mean, stepper.covariance, stepper.fields)


def compiled_path(memory: "MatrixMemory", stepper: MatrixStepper) -> Timeline:
    """Both must be at their start, and are left there."""
    steps = len(stepper.fields)
    batch, n = stepper.mean.shape
    variance_count = stepper.to_variances.shape[1]
    new = stepper.mean.new_empty
    means = new((steps + 1, batch, n))
    variances = new((steps + 1, batch, variance_count))
    covariances = new((steps + 1, batch, n, n)) if stepper.request.covariance else None

    fields: Fields = {"batch": batch, "steps": steps, "n": n, "variance_count": variance_count}
    fields |= {"means": means, "variances": variances, "covariances": covariances}
    fields |= memory.weights.kernel_fields | _of_the_rollout(memory, stepper)
    fields = {name: value.contiguous() if isinstance(value, Tensor) else value for name, value in fields.items()}
    arrays_of(means).launch("roll_out_matrix", precision_of(means), fields)
    return Timeline(means, variances, stepper.fields, covariances)


def _padded(*blocks: Tensor) -> Tensor:
    """Blocks of weights side by side, each (inputs, outputs), with zeros up to whole vectors."""
    missing = -sum(block.shape[1] for block in blocks) % _ROW_MULTIPLE
    return torch.cat([*blocks, blocks[0].new_zeros((len(blocks[0]), missing))], 1)


def _of_the_rollout(memory: "MatrixMemory", stepper: MatrixStepper) -> Fields:
    share = stepper.request.last_share
    last_half_step, last_whole_step = stepper.equations.propagators(share)
    forcing_changes, dampings = (part.expand(-1, *stepper.mean.shape) for part in stepper.drives)
    return {
        "first_mean": stepper.mean,
        "first_covariance": stepper.covariance,
        "forcing_changes": forcing_changes,
        "dampings": dampings,
        "last_share": share,
        "last_half_step": _padded(last_half_step),
        "last_whole_step": _padded(last_whole_step),
        "bounds": stepper.bounds,
        "energy_slope": stepper.of_mean[:, 1],
        "origin": stepper.origin,
        "energy_at_rest": float(stepper.at_rest[1]),
        "memory": memory.memory,
        "flux": memory.flux.clone(),
        "remembered": memory.remembered.clone() if memory.weights.eddies else None,
    }


def constant_fields(weights: "PreparedWeights") -> Fields:
    fields = _of_the_equations(weights.equations) | _of_the_network(weights)
    if weights.eddies:
        fields |= _of_the_eddies(weights)
    if weights.conserving:
        fields |= _of_the_limit(weights.conserving)
    return fields


def _of_the_equations(equations: MatrixEquations) -> Fields:
    return {
        "feedback": _padded(equations.feedback()),
        "to_operator": _padded(equations.to_operator()),
        "to_variances": _padded(equations.to_variances),
        "half_step": _padded(equations.half_step),
        "whole_step": _padded(equations.whole_step),
        "whitening": equations.whitening,
        "colouring": _padded(equations.colouring),
        "metric": equations.metric,
        "source": equations.source,
        "farthest": FARTHEST,
    }


def _of_the_network(weights: "PreparedWeights") -> Fields:
    return {
        "summaries": len(weights.summary),
        "hidden": weights.hidden,
        "features": weights.features,
        "mean_scale": float(weights.mean_scale),
        "damping_scale": float(weights.damping_scale),
        "summary": _padded(weights.summary.T),
        "summary_bias": weights.summary_bias,
        "cell": _padded(weights.cell.T),
        "cell_bias": weights.cell_bias,
        "mixing": _padded(weights.mixing.T),
        "to_outputs": _padded(weights.to_drift, weights.to_root, weights.to_theta, weights.to_gains),
        "anchor": weights.anchor,
        "root": weights.root,
        "flux_fading": weights.flux_fading,
    }


def _of_the_eddies(weights: "PreparedWeights") -> Fields:
    to_drift, stirring = weights.maps
    n = stirring.shape[1]
    return {
        "eddy_stride": STRIDE,
        "to_eddy_drift": _padded(to_drift),
        # The kernel wants the output of B last.
        "stirring": _padded(stirring.view(n, n, n).permute(2, 1, 0).flatten(1)),
        "eddy_rates": weights.eddy_rates,
    }


def _of_the_limit(conserving: Conserving) -> Fields:
    return {
        "energy_shares": conserving.metric,
        "own_drift": conserving.operator,
        "made_at_rest": float(conserving.at_rest),
        "least_energy": LEAST_ENERGY,
        "most_gain": MOST_GAIN,
    }
