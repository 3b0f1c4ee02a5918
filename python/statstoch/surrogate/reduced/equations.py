"""The reduced equations: a system projected onto its resolved modes.

One projection serves every model. The paper's homogeneous and inhomogeneous equations, and its general ones,
differ only in which projected terms they keep. All tensors are real: a complex mode has two coordinates.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor, nn

from ...kernels.arrays import Fields
from ...statistics.equilibrium import Equilibrium
from ...systems.basis import Coordinates
from ...systems.system import System
from ..layers import register_constants
from ..settings import ModelSettings
from ..timeline import map_fields


class Drive(NamedTuple):
    """The terms of one step that do not depend on the state, each with a leading batch axis."""

    forcing: Tensor
    mean_operator: Tensor
    rate: Tensor
    coupling: Tensor | None


class Flux(NamedTuple):
    """A closure's output: Θ, D and ΣΣ*. The last two are (batch, modes), or matrices on the coordinates."""

    theta: Tensor
    damping: Tensor
    source: Tensor


def _rate_matrices(fluctuations: Coordinates) -> np.ndarray:
    """(2 modes, coordinates²): multiplication of each mode by 1, and then by i."""
    size, count = fluctuations.membership.shape
    matrices = np.zeros((2, count, size, size))
    for index, slot in enumerate(fluctuations.slots):
        matrices[0, slot // 2, index, index] = 1
        if slot % 2:
            matrices[1, slot // 2, index, index - 1] = 1
            matrices[1, slot // 2, index - 1, index] = -1
    return matrices.reshape(2 * count, -1)


def require_energy(system: System) -> None:
    if not system.has_energy:
        raise ValueError(
            "This system conserves no energy, on which the reduced equations and their bound rest. "
            "The matrix closure needs none, and serves up to 64 variables."
        )


class ReducedEquations(nn.Module):
    quadratic: Tensor
    mean_linear: Tensor
    feedback: Tensor
    covariance_feedback: Tensor
    rate_linear: Tensor
    rate_mean: Tensor
    rate_matrices: Tensor
    coupling_mean: Tensor
    noise_source: Tensor
    mean_analysis: Tensor
    membership: Tensor
    shares: Tensor
    real_modes: Tensor
    slots: Tensor
    mean_weights: Tensor
    variance_weights: Tensor
    equilibrium_mean: Tensor
    equilibrium_variance: Tensor
    equilibrium_covariance: Tensor
    equilibrium_fields: Tensor
    fields_to_drive: Tensor
    drive_offset: Tensor
    state_to_seen: Tensor
    term_weights: Tensor
    state_weights: Tensor

    def __init__(self, equilibrium: Equilibrium, settings: ModelSettings) -> None:
        super().__init__()
        system = equilibrium.system.resolved
        require_energy(equilibrium.system)
        if not system.basis.splits_energy:
            raise ValueError(
                "The modes of this basis are not orthogonal under the system's weighted energy, which a surrogate "
                "needs. Take the variables themselves, basis=np.eye(n), or eq.in_basis(eq.eofs())."
            )
        self.equilibrium = equilibrium
        self.settings = settings
        self.dt = settings.dt
        self.means = means = system.basis.coordinates(settings.mean_modes)
        self.fluctuations = waves = system.basis.coordinates(settings.modes)
        mode_variance = equilibrium.mode_variance
        for mode in (*settings.mean_modes, *settings.modes):
            if mode_variance[mode] <= 1e-12 * mode_variance.max():
                raise ValueError(f"Mode {mode} has no variance at equilibrium, so it cannot be resolved.")

        m = means.synthesis.T
        z = waves.synthesis.T
        # Index order: the mean coordinate that multiplies, the output, the input.
        quadratic = (system.bilinear(m[:, None], m[None]) @ means.analysis.T).transpose(0, 2, 1)
        if settings.mean_triads == "homogeneous":
            zero = np.array(settings.mean_modes)[means.slots // 2] == 0
            quadratic = quadratic * (zero[:, None, None] | zero[:, None] | zero)
        exchange = system.bilinear(m[:, None], z[None]) + system.bilinear(z[None], m[:, None])
        from_mean = (exchange @ waves.analysis.T).transpose(0, 2, 1).reshape(len(m), -1)
        from_linear = (waves.analysis @ system.apply_linear(z).T).ravel()
        from_damping = -np.einsum("is,js->sij", waves.analysis, z).reshape(system.n, -1)
        feedback = system.bilinear(z[:, None], z[None]) @ means.analysis.T
        shares = waves.membership / waves.membership.sum(axis=0)
        # Each operator splits into a complex rate for each mode, and a rest that couples the modes.
        rate_matrices = _rate_matrices(waves)
        to_rate = rate_matrices.T / np.maximum((rate_matrices**2).sum(axis=1), 1)
        to_rest = np.eye(len(to_rate)) - to_rate @ rate_matrices if settings.coupling != "none" else to_rate[:, :0]
        noise = waves.analysis @ system.noise_amplitudes()
        buffers = {
            "quadratic": quadratic.reshape(len(m), -1),
            "mean_linear": (means.analysis @ system.apply_linear(m).T).ravel(),
            "mean_damping": -np.einsum("is,js->sij", means.analysis, m).reshape(system.n, -1),
            "feedback": np.einsum("iip,ik->kp", feedback, shares),
            "covariance_feedback": feedback.reshape(-1, len(m)),
            "rate_linear": from_linear @ to_rate,
            "rate_damping": from_damping @ to_rate,
            "rate_mean": from_mean @ to_rate,
            "rate_matrices": rate_matrices,
            "coupling_linear": from_linear @ to_rest,
            "coupling_damping": from_damping @ to_rest,
            "coupling_mean": from_mean @ to_rest,
            "noise_source": noise @ noise.T,
            "mean_analysis": means.analysis.T,
            "membership": waves.membership,
            "shares": shares,
            "slots": torch.tensor(waves.slots),
            "real_modes": waves.membership.sum(axis=0) == 1,
            "mean_weights": means.energy_weights / system.n,
            "variance_weights": waves.energy_weights @ shares / system.n,
            "equilibrium_mean": means.analysis @ equilibrium.mean_field,
            "equilibrium_variance": mode_variance[list(settings.modes)],
            "equilibrium_covariance": waves.analysis @ equilibrium.covariance @ waves.analysis.T,
            "equilibrium_fields": system.fields([0.0])[0],
        }
        buffers |= self._kernel_form(buffers)
        register_constants(self, buffers)

    def _kernel_form(self, own: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The same terms as the kernel takes them; see `ReducedSteps` in cpp/problems.hpp."""
        means = len(own["equilibrium_mean"])
        size, modes = own["membership"].shape
        # From the fluctuations' part of the state to the variances.
        to_variance = np.eye(size * size)[:, :: size + 1] @ own["membership"] if self.coupled else np.eye(modes)

        def of_modes(kind: str) -> np.ndarray:
            if not self.coupled:
                return own[f"rate_{kind}"]
            kept = kind != "mean" or self.settings.coupling == "full"
            return own[f"rate_{kind}"] @ own["rate_matrices"] + kept * own[f"coupling_{kind}"]

        block_diag = scipy.linalg.block_diag
        to_drive = block_diag(own["mean_analysis"], np.hstack([own["mean_damping"], of_modes("damping")]))
        feedback = own["covariance_feedback"] if self.settings.coupling == "full" else to_variance @ own["feedback"]
        terms = np.roll(block_diag(feedback, np.hstack([own["quadratic"], of_modes("mean")])), means, axis=0)
        # Terms that vanish come out of the projection as its rounding.
        inputs, outputs = np.nonzero(np.abs(terms) > 1e-15 * np.abs(terms).max())
        self._layout = np.column_stack([outputs, inputs]).astype(np.int32)
        self._mode_of = (self.fluctuations.slots // 2).astype(np.int32)
        return {
            "fields_to_drive": to_drive.reshape(2, -1, to_drive.shape[1]),
            "drive_offset": np.concatenate([np.zeros(means), own["mean_linear"], of_modes("linear")]),
            "state_to_seen": block_diag(np.eye(means), to_variance),
            "term_weights": terms[inputs, outputs],
            "state_weights": np.concatenate([own["mean_weights"], to_variance @ own["variance_weights"]]),
        }

    def kernel_fields(self) -> Fields:
        size, modes = self.membership.shape
        sizes = {"means": len(self.equilibrium_mean), "size": size * self.coupled, "terms": len(self._layout)}
        weights = {"weights": self.term_weights, "energy_weights": self.state_weights}
        by_mode = {"modes": modes * (self.settings.flux == "diagonal"), "mode_of": self._mode_of}
        return {"dt": self.dt, "layout": self._layout, **sizes, **weights, **by_mode}

    def unpacked_drive(self, packed: Tensor) -> Drive:
        means = len(self.equilibrium_mean)
        size, modes = self.membership.shape
        forcing, operator, rest = packed.tensor_split([means, means + means**2], 1)
        operator = operator.reshape(-1, means, means)
        if self.coupled:
            return Drive(forcing, operator, rest.new_zeros(len(rest), 2 * modes), rest.reshape(-1, size, size))
        return Drive(forcing, operator, rest, None)

    def unpacked_flux(self, packed: Tensor) -> Flux:
        means = len(self.equilibrium_mean)
        size = len(self.membership)
        width = (packed.shape[1] - means) // 2
        theta, damping, source = packed.split([means, width, width], 1)
        if self.settings.flux == "matrix":
            damping = damping.unflatten(1, (size, size))
            source = source.unflatten(1, (size, size))
        return Flux(theta, damping, source)

    @property
    def coupled(self) -> bool:
        return self.settings.coupling != "none"

    def drives(self, fields: Tensor) -> list[Drive]:
        """From forcing and damping, (steps, batch, 2, n), the drive of each step."""
        return [self.unpacked_drive(packed) for packed in map_fields(fields, self.fields_to_drive, self.drive_offset)]

    def mean_tendency(self, drive: Drive, mean: Tensor, variance: Tensor, covariance: Tensor | None) -> Tensor:
        """The resolved terms. The covariance is read only under full coupling, whose partner term it is."""
        if covariance is not None and self.settings.coupling == "full":
            forced = torch.addmm(drive.forcing, covariance.flatten(1), self.covariance_feedback)
        else:
            forced = torch.addmm(drive.forcing, variance, self.feedback)
        if mean.shape[1] == 1:
            # Energy conservation leaves a single coordinate no quadratic term.
            return torch.addcmul(forced, drive.mean_operator[:, 0], mean)
        operator = drive.mean_operator + (mean @ self.quadratic).view(drive.mean_operator.shape)
        return forced + (operator * mean[:, None]).sum(-1)

    def rate(self, drive: Drive, mean: Tensor) -> Tensor:
        """The quasilinear rates λ_k, (batch, 2 modes): all real parts, then all imaginary parts."""
        return torch.addmm(drive.rate, mean, self.rate_mean)

    def coupling(self, drive: Drive, mean: Tensor) -> Tensor | None:
        if drive.coupling is None or self.settings.coupling != "full":
            return drive.coupling
        return drive.coupling + (mean @ self.coupling_mean).view(drive.coupling.shape)

    def operator(self, drive: Drive, mean: Tensor) -> Tensor:
        """Rates and coupling as one matrix on the coordinates."""
        width = len(self.membership)
        coupling = self.coupling(drive, mean)
        matrix = (self.rate(drive, mean) @ self.rate_matrices).view(-1, width, width)
        return matrix if coupling is None else matrix + coupling

    def spread_evenly(self, variance: Tensor) -> Tensor:
        """The covariance of uncorrelated modes with these variances."""
        return torch.diag_embed(variance @ self.shares.T)

    def variance_of(self, covariance: Tensor) -> Tensor:
        return covariance.diagonal(dim1=-2, dim2=-1) @ self.membership

    def twice_energy(self, mean: Tensor, variance: Tensor) -> Tensor:
        return mean.square() @ self.mean_weights + variance @ self.variance_weights
