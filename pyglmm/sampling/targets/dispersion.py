"""The gradient of a likelihood by its dispersions, taken by differences so that a family need not define it.

The error of a difference cannot bias a Hamiltonian step, whose acceptance uses the density itself.
"""

import numpy as np

from pyglmm.compiled import Call, Struct, Vector, kernel, run
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State
from pyglmm.linalg.dense import add_scaled, copy, total
from pyglmm.model.families.base import Likelihood
from pyglmm.sampling.targets.coordinates import Coordinates

_STEP = 1e-7  # relative to the dispersion


class _Probe(Struct):
    data: Likelihood
    moved: Likelihood  # the same records and latent variables, with dispersions and outputs of its own
    density: Call  # the family's density of `moved`
    gradient: Vector  # out


def dispersion_gradients(state: State, layout: Layout, coordinates: Coordinates) -> list[Call]:
    """Make the calls that add to `coordinates.by_covariances`, once every outcome has been evaluated."""
    calls = []
    for outcome in (each for group in state.groups for each in group.outcomes if len(each.data.dispersion)):
        data, response = outcome.data, layout.model.responses.each[outcome.response]
        moved = Likelihood(
            y=data.y,
            latent=data.latent,
            log_density=np.zeros_like(data.log_density),
            slope=np.zeros_like(data.slope),
            dispersion=data.dispersion.copy(),
        )
        probe = _Probe(
            data=data,
            moved=moved,
            density=Call.of(response.family.density(response.data), moved),
            gradient=coordinates.by_covariances[layout.model.dispersion_cells(outcome.response)],
        )
        calls.append(Call.of(_differentiate, probe))
    return calls


@kernel
def _differentiate(probe: _Probe) -> None:
    for j in range(len(probe.gradient)):
        copy(probe.data.dispersion, probe.moved.dispersion)
        probe.moved.dispersion[j] *= 1 + _STEP
        run(probe.density)
        add_scaled(-1.0, probe.data.log_density, probe.moved.log_density)
        probe.gradient[j] += total(probe.moved.log_density) / (_STEP * probe.data.dispersion[j])
