"""From the kept modes to complex fields on a grid, and back, by the tables of cpp/simd/spectral/grid.hpp.

A cotangent pairs with its value as Re(a b). The transpose of either way is then the other, with the opposite sign in
the transform's exponent.
"""

import numpy as np

from ..arrays import Arrays
from ..reference import Operand

# A mode's factors for the transform's entries of k and of −k.
ModeMap = tuple[Operand, Operand]
_MAPS = 5


def _conjugate(values: Operand) -> Operand:
    """Torch's `conj` only sets a flag, which is ignored in an operator that a dispatch mode has called."""
    return values.real - 1j * values.imag


class Grid:
    def __init__(self, arrays: Arrays, dtype: str, parameters: np.ndarray, layout: np.ndarray) -> None:
        self.arrays = arrays
        self.complex_type = "complex64" if dtype == "float32" else "complex128"
        length, columns, modes, has_topography = layout[:4].tolist()
        self.shape = (length, length) if columns > 1 else (length,)
        self.axes = tuple(range(-len(self.shape), 0))
        self.is_planar = columns > 1

        entries = layout[4 + columns :].reshape(modes, 2).T
        if self.is_planar:
            kx = np.searchsorted(layout[4 : 4 + columns], np.arange(modes), side="right")
            entries = length * entries + np.stack([kx, -kx]) % length
        self.direct, self.mirrored = (arrays.convert("layout", part, "int64") for part in entries)

        reals = 2 * modes * (1 + 2 * _MAPS)
        numbers = parameters[:reals].astype(float).view(complex)
        self.rates = numbers[:modes]
        maps = [
            (self.on_device(part[:, 0]), self.on_device(part[:, 1])) for part in numbers[modes:].reshape(-1, modes, 2)
        ]
        self.to_field, self.from_field, self.to_input, self.from_square, self.from_topography = maps
        self.topography: Operand = arrays.convert("topography", parameters[reals:], dtype) if has_topography else None

    def on_device(self, values: np.ndarray) -> Operand:
        return self.arrays.convert("A table", values, self.complex_type)

    def _transformed(self, values: Operand, sign: int) -> Operand:
        """The sum over the last axis, taken as the grid, with this sign in the exponent and no factor."""
        fft = self.arrays.library.fft
        fields = values.reshape(*values.shape[:-1], *self.shape)
        result = fft.ifftn(fields, None, self.axes, "forward") if sign > 0 else fft.fftn(fields, None, self.axes)
        return result.reshape(values.shape)

    def scatter(self, factors: ModeMap, modes: Operand, sign: int = 1) -> Operand:
        spectrum: Operand = self.arrays.empty((*modes.shape[:-1], int(np.prod(self.shape))), self.complex_type)
        spectrum[...] = 0
        spectrum[..., self.direct] = factors[0] * modes
        # On a line, the entries of k and of −k overlap.
        spectrum[..., self.mirrored] += _conjugate(factors[1] * modes)
        return self._transformed(spectrum, sign)

    def gather(self, factors: ModeMap, points: Operand, sign: int = -1) -> Operand:
        spectrum = self._transformed(points, sign)
        return factors[0] * spectrum[..., self.direct] + factors[1] * _conjugate(spectrum[..., self.mirrored])

    def modes_of(self, sites: Operand) -> Operand:
        return self.gather(self.from_field, self._packed(sites, 1))

    def sites_of(self, modes: Operand) -> Operand:
        return self._unpacked(self.scatter(self.to_field, modes), 1)

    def cotangent_of_modes(self, of_sites: Operand) -> Operand:
        """The transpose of `sites_of`."""
        return self.gather(self.to_field, self._packed(of_sites, -1), 1)

    def cotangent_of_sites(self, of_modes: Operand) -> Operand:
        """The transpose of `modes_of`."""
        return self._unpacked(self.scatter(self.from_field, of_modes, -1), -1)

    def _packed(self, sites: Operand, sign: int) -> Operand:
        """On a line, each odd site is the imaginary part of the even one before it."""
        return sites + 0j if self.is_planar else sites[..., ::2] + sign * 1j * sites[..., 1::2]

    def _unpacked(self, points: Operand, sign: int) -> Operand:
        if self.is_planar:
            return points.real
        return self.arrays.library.stack([points.real, sign * points.imag], -1).reshape(*points.shape[:-1], -1)
