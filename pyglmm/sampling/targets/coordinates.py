"""φ: the covariance matrices, dispersions and cutpoints on an unconstrained scale, with their prior."""

import math
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyglmm.compiled import Call, Struct, Vector, kernel, run
from pyglmm.latent.layout import Layout
from pyglmm.latent.start import Start
from pyglmm.model.covariances.base import Chart, CovariancePrior
from pyglmm.model.model import Component, Covariance, slices
from pyglmm.model.priors.dispersion import Dispersion


class _Gaps(Struct):
    """A trait's cutpoints, from the logs of the gaps between them. Their prior is flat."""

    first: int  # of its coordinates in φ
    cell: int  # among all the cutpoints
    count: int


class _Tilt(Struct):
    """A variance whose density is multiplied by a power of it. Its coordinate is the log of its root."""

    chart: Chart
    transform: Call
    power: float


@kernel
def _tilted(tilt: _Tilt) -> None:
    run(tilt.transform)
    tilt.chart.log_density += tilt.power * math.log(tilt.chart.matrix[0, 0])


@kernel
def _add_tilt_gradient(tilt: _Tilt) -> None:
    tilt.chart.gradient[0] += 2 * tilt.power


class Coordinates(Struct):
    """The transform from φ to the matrices and cutpoints, and for a target that has gradients, the way back."""

    phi: Vector
    covariances: Vector  # out
    cutpoints: Vector  # out
    by_covariances: Vector  # in: the gradient of the log likelihood, by each element of each symmetric matrix
    by_cutpoints: Vector  # in: the gradient of the log likelihood by the cutpoints
    gradient: Vector  # out: the gradient of the log posterior by φ
    charts: list[Chart]
    transforms: list[Call]
    pullbacks: list[Call]
    gaps: list[_Gaps]


@dataclass(frozen=True, eq=False)
class Parameterisation:
    """Which matrices are in φ, and in which chart. The coordinates of any cutpoints come last."""

    layout: Layout
    priors: dict[Covariance, CovariancePrior]
    cutpoint_slices: list[slice]  # of every response, or of none

    @classmethod
    def of(cls, layout: Layout, components: Iterable[Covariance] | None = None) -> "Parameterisation":
        """Choose these components with their own parameters, or by default all the matrices and the cutpoints."""
        chosen = layout.model.matrices if components is None else list(components)
        parameters = [parameter for c in chosen if isinstance(c, Component) for parameter in c.parameters]
        priors = {matrix: matrix.prior for matrix in (*chosen, *parameters)}
        return cls(layout, priors, layout.cutpoint_slices if components is None else [])

    @cached_property
    def places(self) -> dict[Covariance, slice]:
        return dict(zip(self.priors, slices([prior.dimension for prior in self.priors.values()]), strict=True))

    @property
    def dimension(self) -> int:
        return sum(prior.dimension for prior in self.priors.values()) + sum(
            at.stop - at.start for at in self.cutpoint_slices
        )

    def among(self, matrices: Iterable[Covariance]) -> np.ndarray:
        """The places of these matrices' coordinates in φ."""
        return np.r_[tuple(self.places[matrix] for matrix in matrices)]

    def start(self, start: Start) -> np.ndarray:
        """φ at the starting values."""
        model = self.layout.model
        positions = [prior.locate(start.matrix(c, model), c.scale) for c, prior in self.priors.items()]
        gaps = [np.log(np.diff(r.data.cutpoints[1:-1])) for r in model.responses.each if self.cutpoint_slices]
        return np.concatenate([np.zeros(0), *positions, *gaps])

    def locate(self, covariances: np.ndarray) -> np.ndarray:
        """φ at matrices that are laid out as a chain's are, with the cutpoints at their starting values."""
        return self.start(Start({c: self.layout.matrix_of(c, covariances) for c in self.priors}))

    def copy(self) -> "Parameterisation":
        """Copy the parameterisation for one chain, which may then overwrite its `memory`."""
        return replace(self, priors={c: deepcopy(prior) if prior.memory else prior for c, prior in self.priors.items()})

    @property
    def memory(self) -> tuple[np.ndarray, ...]:
        return tuple(array for prior in self.priors.values() for array in prior.memory)

    def recentred(self, phi: np.ndarray) -> tuple["Parameterisation", np.ndarray]:
        """Give a parameterisation whose charts suit the neighbourhood of this φ, and the same point in those charts."""
        priors, moved = {}, phi.copy()
        for component, place in self.places.items():
            priors[component], moved[place] = self.priors[component].recentred(phi[place], component.scale)
        return replace(self, priors=priors), moved

    def coordinates(self, covariances: Vector, cutpoints: Vector, gradients: bool = False) -> Coordinates:
        """Bind the charts to these arrays. The matrices that are wholly fixed are written now, once and for all."""
        layout, (phi, gradient), by_covariances = self.layout, np.zeros((2, self.dimension)), np.zeros_like(covariances)
        charts, transforms, pullbacks = [], [], []
        for component, place in self.places.items():
            matrix, by_matrix = (layout.matrix_of(component, values) for values in (covariances, by_covariances))
            chart = Chart(position=phi[place], matrix=matrix, by_matrix=by_matrix, gradient=gradient[place])
            call = self.priors[component].bind(chart, component.scale)
            call()
            if len(chart.position):
                charts.append(chart)
                transforms.append(call)
                pullbacks += [self.priors[component].bind_gradient(chart, component.scale)] if gradients else []
                if isinstance(component, Dispersion) and component.flat_effects:
                    tilt = _Tilt(chart=chart, transform=call, power=component.flat_effects)
                    transforms[-1] = Call.of(_tilted, tilt)
                    pullbacks += [Call.of(_add_tilt_gradient, tilt)] * gradients
        first = len(phi) - len(cutpoints)
        return Coordinates(
            phi=phi,
            covariances=covariances,
            cutpoints=cutpoints,
            by_covariances=by_covariances,
            by_cutpoints=np.zeros_like(cutpoints),
            gradient=gradient,
            charts=charts,
            transforms=transforms,
            pullbacks=pullbacks,
            gaps=[
                _Gaps(first=first + at.start, cell=at.start, count=at.stop - at.start) for at in self.cutpoint_slices
            ],
        )


@kernel
def transform(coordinates: Coordinates) -> float:
    """Set the matrices and cutpoints from φ. Returns the log density of the prior at φ."""
    log_prior = 0.0
    for j in range(len(coordinates.charts)):
        run(coordinates.transforms[j])
        log_prior += coordinates.charts[j].log_density
    for gaps in coordinates.gaps:
        cutpoint = 0.0
        for j in range(gaps.count):
            cutpoint += math.exp(coordinates.phi[gaps.first + j])
            coordinates.cutpoints[gaps.cell + j] = cutpoint
            log_prior += coordinates.phi[gaps.first + j]
    return log_prior


@kernel
def pull_back(coordinates: Coordinates) -> None:
    """After `transform`, set `gradient` by the chain rule, and add the prior's."""
    for pullback in coordinates.pullbacks:
        run(pullback)
    for gaps in coordinates.gaps:
        later = 0.0
        for j in range(gaps.count - 1, -1, -1):
            later += coordinates.by_cutpoints[gaps.cell + j]
            coordinates.gradient[gaps.first + j] = 1 + later * math.exp(coordinates.phi[gaps.first + j])
