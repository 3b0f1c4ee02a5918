"""What a reduced model can serve: its own system, and what lies in its resolved modes."""

import numpy as np

from ...base.checks import warn
from ...kernels.arrays import to_numpy
from ...statistics.equilibrium import Equilibrium
from ...systems.system import System
from ..closure import Validity
from ..coverage import UnresolvedWarning, extremes
from ..history import History
from ..settings import ModelSettings
from .unresolved import left_out

_FIELDS = ("forcing", "damping")
# A change of which this share is left out costs the shipped models about a tenth of their response.
_UNSEEN_LIMIT = 0.05


class ReducedValidity(Validity):
    # Whether the closure answers a wave of any phase alike.
    shift_symmetric = False

    def __init__(self, equilibrium: Equilibrium, settings: ModelSettings) -> None:
        self.equilibrium = equilibrium
        self.settings = settings
        system = equilibrium.system
        self.means = system.basis.coordinates(settings.mean_modes)
        self.own_fields = system.fields([0.0])[0]
        if system.kernel == "lorenz96":
            self.advice = " The 'lorenz96' model serves any lattice, forcing and initial condition."
        self.way_out = f"Run ss.simulate, or train a model whose modes and mean_modes include it.{self.advice}"
        # The closure is told the mean damping too.
        span = np.column_stack([np.ones(system.sites), self.means.synthesis])
        self.projectors = ((self.means.synthesis @ self.means.analysis).T, span @ np.linalg.pinv(span))

    def require_system(self, system: System) -> None:
        known = self.equilibrium.system
        if system.n != known.n:
            raise ValueError(f"The model was trained for n = {known.n} and cannot serve n = {system.n}.{self.advice}")
        if not known.has_equations_of(system):
            raise ValueError(
                f"The model was trained on another system, {known}; only forcing and damping may differ.{self.advice}"
            )

    def _unresolved_part(self, kind: int, values: np.ndarray) -> tuple[np.ndarray, float]:
        """The part of a change of forcing (kind 0) or damping (kind 1) outside the resolved modes, and its share.

        `values` is (cases, times, n), and the share is the greatest of any case.
        """
        change = values - self.own_fields[kind]
        rest = change - change @ self.projectors[kind]
        unresolved, whole = (np.linalg.norm(part, axis=-1).max(1) for part in (rest, change))
        return rest, float(
            (unresolved / np.maximum(whole, 1e-4 * np.linalg.norm(self.own_fields[kind]) + 1e-300)).max()
        )

    def check_fields(self, fields: np.ndarray) -> None:
        """Fourier modes that the model has no equation for are refused. In another basis some are bound to be left."""
        basis = self.equilibrium.system.basis
        mean_modes = list(self.settings.mean_modes)
        for kind, name in enumerate(_FIELDS) if fields.size else ():
            values = fields[:, :, kind].swapaxes(0, 1)
            if values.shape[-1] == 1:
                # What is left out is linear in a uniform value, and so greatest at one of its extremes.
                values = np.stack([values.min(1), values.max(1)], 1)
            rest, share = self._unresolved_part(kind, values)
            if np.abs(rest).max() <= 1e-5 * np.abs(values).max():
                continue
            mode = int(np.abs(basis.amplitudes(rest)).max((0, 1)).argmax())
            if basis.vectors is None:
                raise ValueError(
                    f"The {name} is inhomogeneous at wavenumber {mode}, but the model resolves mean modes "
                    f"{mean_modes} only. {self.way_out}"
                )
            if share > _UNSEEN_LIMIT:
                warn(
                    f"The model cannot see {share:.0%} of the change of {name}, which lies outside its mean modes "
                    f"{mean_modes}, most of it in mode {mode}. {self.way_out}",
                    UnresolvedWarning,
                )

    def check_forecast(self, history: History, mean: np.ndarray, variance: np.ndarray) -> None:
        findings = list(filter(None, left_out(self.equilibrium, self.settings, history, -1)))
        if findings and not (len(history.times) > 1 and self._grew_from_a_familiar_state(history)):
            warn(
                f"The model cannot see part of this initial condition: {'; '.join(findings)}. "
                f"The forecast leaves that out, and may be far off. {self.way_out}",
                UnresolvedWarning,
            )

    def _grew_from_a_familiar_state(self, history: History) -> bool:
        """Under a forcing that the model can serve. What grew so is what its memory stands for."""
        known = history.variables()
        shares = [
            self._unresolved_part(kind, to_numpy(known[name]))[1] for kind, name in enumerate(_FIELDS) if name in known
        ]
        return max(shares, default=0) <= _UNSEEN_LIMIT and not any(
            left_out(self.equilibrium, self.settings, history, 0)
        )

    def quantities(self, mean: np.ndarray, variance: np.ndarray, fields: np.ndarray) -> dict[str, np.ndarray]:
        """A shift-symmetric model knows the size of a wave, not its phase."""
        means = self.means
        analysis = means.analysis.sum(1, keepdims=True) if fields.shape[-1] == 1 else means.analysis
        forcing, damping = np.moveaxis(fields @ analysis.T, -2, 0)
        found = {"mean damping": fields[..., 1, :].mean(-1)}
        for position, mode in enumerate(self.settings.mean_modes):
            first, *others = np.flatnonzero(means.slots // 2 == position)
            for kind, values in (("mean", mean), ("forcing", forcing), ("damping", damping)):
                real = values[..., first]
                name = f"{kind} in mode {mode}"
                if not others:
                    found[name] = real
                elif self.shift_symmetric:
                    found[f"size of the {name}"] = np.append(np.sqrt(real**2 + values[..., first + 1] ** 2), 0)
                else:
                    found[f"real part of the {name}"] = real
                    found[f"imaginary part of the {name}"] = values[..., first + 1]
        # Along whole rows first, which is several times as quick.
        ends = extremes(variance)
        return found | {f"variance of mode {mode}": ends[:, column] for column, mode in enumerate(self.settings.modes)}
