"""The mixture of normals that is the prior of every marker term, and one marker's draw given all the others.

Each class has a share, which is the probability that a marker is in it, and a ratio. The effects of its markers on the
term's traits are N(0, ratio × Σ). The first class has the ratio 0 and the share π. Σ is inverse-Wishart, with
ν + traits − 1 degrees of freedom and ν times the scale for its scale matrix. So each trait's variance is
ν scale / χ²(ν), as it is for one trait.

Under BayesA and BayesB, Σ is the scale itself, and each marker multiplies it by a ν / χ²(ν) of its own.
"""

import math

import numpy as np

from pyglmm.compiled import Call, Cube, Indices, Matrix, Struct, Vector, inline, kernel, run, scratch
from pyglmm.compiled.random import Random, chi_square, normal, uniform
from pyglmm.compiled.special import exp
from pyglmm.latent.state import State
from pyglmm.linalg.codes import add_row, aligned_zeros
from pyglmm.linalg.dense import cholesky, copy, invert, total
from pyglmm.model.terms.markers import MarkerTerm
from pyglmm.sampling.steps.markers.design import MarkerDesign
from pyglmm.sampling.steps.markers.records import Records, collect, follow

_VISIT_RATIO = 2.5  # past this ratio, visits cost more than they gain


class MarkerMixture(Struct):
    """One chain's marker term: its prior, its parameters and effects, and what the records say of them."""

    state: State
    records: Records
    likelihood: list[Call]  # unless the records are exact: one call takes in the state, and one scores their point
    ratios: Vector
    concentrations: Vector  # of the shares' Dirichlet prior
    first_free: int  # the first class whose share is estimated: 1 if π is given
    nu: float
    typical_scales: Vector  # the means of the scales' priors. It is empty if they are fixed
    scale_correlations: Matrix  # of the scale matrix
    covariance: Matrix  # Σ
    variances: Vector  # of each marker that is in the model. It is empty if they have one in common
    visit_ratio: Vector  # one number: a sweep's chance of visiting a marker with no effect, over its odds of having one
    genotype_variance: float  # summed over the markers, if the term is multi-trait GBLUP, and otherwise 0
    # Parts of the chain's values
    genomic: Vector  # the upper triangle of the covariance matrix of the genomic values
    pi: Vector
    scales: Vector
    shares: Vector  # of the other classes. If the term does not report them, there is one, and its value is ignored
    effects: Matrix
    values: Matrix
    included: Matrix  # for each class but the first, 1 for the markers that are in it
    # What a pass over the markers has drawn, until it is kept
    drawn: Matrix
    classes: Indices
    multiples: Vector  # each marker's variance over the scale. It is empty if `variances` is
    # Work
    ordered: Matrix  # the genomic values, in the design's order
    ones: Vector


class MixturePrior(Struct):
    """The mixture at one value of its parameters, and what `weigh` found for the latest marker."""

    ratios: Vector
    shares: Vector
    precision: Matrix  # Σ⁻¹
    pivots: Vector  # D, where Σ⁻¹ = L D Lᵀ
    factors: Cube  # for each class, L and on the diagonal D⁻¹, where the effects' posterior precision is L D Lᵀ
    solutions: Matrix  # for each class, L⁻¹ times the right-hand side
    odds: Vector  # proportional to the classes' posterior probabilities

    @classmethod
    def of(cls, mixture: MarkerMixture) -> "MixturePrior":
        classes, size = len(mixture.ratios), len(mixture.scales)
        return cls(
            ratios=mixture.ratios,
            shares=np.zeros(classes),
            precision=np.zeros((size, size)),
            pivots=np.zeros(size),
            factors=np.zeros((classes, size, size)),
            solutions=np.zeros((classes, size)),
            odds=np.zeros(classes),
        )


def new_mixture(state: State, design: MarkerDesign, records: Records, likelihood: list[Call]) -> MarkerMixture:
    """Bind a term's mixture to a chain, and give its parameters their starting values."""
    term, given, size, count = design.term, design.term.given, len(design.term.traits), len(design.order)
    parts = {name: state.values[place] for name, place in design.places._asdict().items()}
    genomic, pi, scales, shares = np.split(parts["parameters"], term.cells.max() + 1 + np.array([0, 1, 1 + size]))
    first_shares, scale = _start(term, state.rng)
    pi[:], shares[:], scales[:] = first_shares[0], first_shares[1 : 1 + len(shares)], scale.diagonal()
    with_effect, markers = len(given.classes) - 1, len(term.genotypes.markers)
    return MarkerMixture(
        state=state,
        records=records,
        likelihood=likelihood,
        ratios=np.array(given.classes),
        concentrations=np.array([term.pi_prior[0], *[term.pi_prior[1] / with_effect] * with_effect]),
        first_free=term.pi is not None,
        nu=given.nu,
        typical_scales=np.atleast_1d(term.typical_scale if given.scale is None else []),
        scale_correlations=scale / np.sqrt(np.outer(scales, scales)),
        covariance=scale if given.common else scales.reshape(1, 1),
        variances=np.full(0 if given.common else markers, scales[0]),
        multiples=np.ones(0 if given.common else markers),
        visit_ratio=np.full(1, _VISIT_RATIO if given.skip else math.inf),
        genotype_variance=0.0 if given.selects or given.scalar else term.genotypes.markers["variance"].sum(),
        genomic=genomic,
        pi=pi,
        scales=scales,
        shares=shares if len(shares) else np.ones(1),
        effects=parts["effects"].reshape(size, markers),
        values=parts["values"].reshape(size, count),
        included=parts["included"].reshape(with_effect, markers),
        drawn=np.zeros((size, markers)),
        classes=np.zeros(markers, np.uint32),
        ordered=aligned_zeros(size * (padded := -(-count // 8) * 8)).reshape(size, padded),
        ones=np.ones(count),
    )


def _start(term: MarkerTerm, rng: Random) -> tuple[np.ndarray, np.ndarray]:
    """Give the first shares and scale matrix. BayesR starts sparse, with as much of the variance in each class."""
    given, ratios = term.given, np.array(term.given.classes[1:])
    pi = 0.9 if term.pi is None else term.pi
    shares = np.append(pi, (1 - pi) / ratios / np.sum(1 / ratios))
    if given.scale is not None:
        return shares, np.array(given.scale if np.ndim(given.scale) else given.scale * np.eye(len(term.traits)))
    excess = max(len(term.genotypes.markers) * shares[1:] @ ratios, 1) if term.class_names else 1
    return shares, np.diag(np.atleast_1d(term.typical_scale)) * math.exp(-2 * uniform(rng)) / excess


@kernel
def read_shares(mixture: MarkerMixture, out: Vector) -> None:
    out[0] = mixture.pi[0]
    for c in range(1, len(out)):
        out[c] = mixture.shares[c - 1] / total(mixture.shares) * (1 - out[0])


@kernel
def write_shares(mixture: MarkerMixture, shares: Vector) -> None:
    mixture.pi[0] = shares[0]
    copy(shares[1:], mixture.shares)


@kernel
def set_covariance(prior: MixturePrior, covariance: Matrix, multiple: float) -> None:
    """Set the prior's Σ to a multiple of a covariance matrix."""
    size = len(covariance)
    root = scratch((size, size))
    invert(covariance, prior.precision)
    for t in range(size):
        for u in range(size):
            prior.precision[t, u] /= multiple
    cholesky(prior.precision, root)
    for t in range(size):
        prior.pivots[t] = root[t, t] ** 2


@kernel
def scale_matrix(mixture: MarkerMixture, out: Matrix) -> None:
    """Make the scale matrix of Σ's inverse-Wishart prior."""
    for t in range(len(out)):
        for u in range(len(out)):
            out[t, u] = mixture.nu * mixture.scale_correlations[t, u] * math.sqrt(mixture.scales[t] * mixture.scales[u])


@inline
def weigh(prior: MixturePrior, information: Matrix, rhs: Vector, multiple: float, visit: float) -> tuple[float, float]:
    """Find the odds of a marker's classes, with its effects integrated out, if its variance has this `multiple`.

    `visit` is the chance that it would have been visited if it had no effect. Returns the odds' sum, and the log of the
    factor that was taken out of them. Their product is the likelihood of the mixture over that of no effect.
    """
    size, largest, offset, mass = len(rhs), len(prior.ratios) - 1, 0.0, 0.0
    for c in range(largest, 0, -1):  # the largest class has the largest exponent
        factor, solution, shrink = prior.factors[c], prior.solutions[c], 1 / (multiple * prior.ratios[c])
        exponent, determinants = 0.0, 1.0
        for t in range(size):
            pivot, solved = information[t, t] + shrink * prior.precision[t, t], rhs[t]
            for u in range(t):
                value = information[t, u] + shrink * prior.precision[t, u]
                for v in range(u):
                    value -= factor[v, t] * factor[u, v]
                factor[u, t], factor[t, u] = value, value * factor[u, u]  # L D is kept above the diagonal
                pivot -= value * factor[t, u]
                solved -= factor[t, u] * solution[u]
            factor[t, t], solution[t] = 1 / pivot, solved
            exponent += 0.5 * solved * solved * factor[t, t]
            determinants *= shrink * prior.pivots[t] * factor[t, t]
        prior.odds[c] = prior.shares[c] * math.sqrt(determinants)
        if c == largest:
            offset = exponent
        else:
            prior.odds[c] *= exp(exponent - offset)
        mass += prior.odds[c]
    prior.odds[0] = visit * prior.shares[0] * exp(-offset)
    return mass + prior.odds[0], offset


@inline
def draw_marker(mixture: MarkerMixture, prior: MixturePrior, j: int, mass: float, work: Vector) -> None:
    """Draw the class and the effects of the marker that was last weighed, and have the residuals follow."""
    rng, size, c = mixture.state.rng, len(work), 0
    left = mass * uniform(rng) - prior.odds[0]
    while left >= 0 and c + 1 < len(prior.odds):
        c += 1
        left -= prior.odds[c]
    if not c and not mixture.classes[j]:
        return
    mixture.classes[j], factor = c, prior.factors[c]
    for t in range(size - 1, -1, -1):
        effect = 0.0
        if c:
            effect = prior.solutions[c, t] * factor[t, t] + normal(rng) * math.sqrt(factor[t, t])
            for u in range(t + 1, size):
                effect -= factor[u, t] * mixture.drawn[u, j]
        work[t], mixture.drawn[t, j] = effect - mixture.drawn[t, j], effect
    follow(mixture.records, j, work)


@inline
def in_turn(markers: Indices, k: int, forwards: bool) -> tuple[int, int]:
    """Give the kth of these markers from the front or from the back, and the one that follows it, if any does."""
    last = len(markers) - 1
    place, following = (k, min(k + 1, last)) if forwards else (last - k, max(last - k - 1, 0))
    return int(markers[place]), int(markers[following])


@inline
def set_multiple(mixture: MarkerMixture, j: int) -> None:
    """Find a marker's variance over the scale. If the marker is out of the model, that is drawn from its prior."""
    if mixture.classes[j]:
        mixture.multiples[j] = mixture.variances[j] / mixture.scales[0]
    else:
        mixture.multiples[j] = mixture.nu / chi_square(mixture.state.rng, mixture.nu)


@kernel
def rescore(mixture: MarkerMixture) -> None:
    """Give the records the true log likelihood at their point, and its slopes as their residuals."""
    run(mixture.likelihood[1])


@kernel
def begin_pass(mixture: MarkerMixture) -> None:
    """Take the records, the effects and the classes from the chain's state."""
    collect(mixture.records)
    for call in mixture.likelihood:
        run(call)
    for t in range(len(mixture.effects)):
        copy(mixture.effects[t], mixture.drawn[t])
    mixture.classes[:] = 0
    for c in range(len(mixture.included)):
        for j in range(len(mixture.classes)):
            mixture.classes[j] += (c + 1) * (mixture.included[c, j] > 0)


@kernel
def keep_pass(mixture: MarkerMixture, afresh: bool) -> None:
    """Make what was drawn the chain's state. Summing the genomic values `afresh` clears their rounding errors."""
    records, count = mixture.records, len(mixture.records.order)
    for t in range(len(mixture.effects)):
        for i in range(count):
            mixture.ordered[t, i] = 0.0 if afresh else mixture.values[t, records.order[i]]
    for j in range(len(mixture.classes)):
        for t in range(len(mixture.effects)):
            change = mixture.drawn[t, j] if afresh else mixture.drawn[t, j] - mixture.effects[t, j]
            if change:
                add_row(records.matrix, j, change, mixture.ones, mixture.ordered[t, :count])
    for t in range(len(mixture.effects)):
        copy(mixture.drawn[t], mixture.effects[t])
        store_values(mixture, t)
    for c in range(len(mixture.included)):
        for j in range(len(mixture.classes)):
            mixture.included[c, j] = mixture.classes[j] == c + 1


@kernel
def store_values(mixture: MarkerMixture, trait: int) -> None:
    for i, place in enumerate(mixture.records.order):
        mixture.values[trait, place] = mixture.ordered[trait, i]
