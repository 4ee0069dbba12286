"""The latent Gaussian model, against the dense joint normal distribution of the effects and the records."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from support.oracles import random_pedigree

from pyglmm.compiled.random import Random
from pyglmm.latent.factorisation import differentiate, differentiate_log_det, factorise, read_data, set_effects, solve
from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import new_state
from pyglmm.latent.terms.base import PrecisionTerm
from pyglmm.latent.terms.given import GivenPart
from pyglmm.latent.terms.kronecker import CovarianceTerm
from pyglmm.latent.terms.rows import SparseRows
from pyglmm.model.build import build_model
from pyglmm.model.families.base import Kind
from pyglmm.results.tables import covariance_values
from pyglmm.sampling.contributions import Contributions

FIELD = "ar1(col):ar1(row)"
RNG = np.random.default_rng(5)
PEDIGREE, A = random_pedigree(RNG, 6)
KINSHIP = pd.DataFrame(A, PEDIGREE["id"], PEDIGREE["id"])

# A grid of 4 × 4 plots, of which two are absent. Each response has gaps, and one plot has no response at all.
DATA = pd.DataFrame(list(np.ndindex(4, 4)), columns=["col", "row"]).drop([5, 11]).sample(frac=1, random_state=1)
DATA = DATA.reset_index(drop=True).assign(**dict(zip("abx", RNG.normal(size=(3, 14)), strict=True)))
DATA = DATA.assign(n=RNG.poisson(3, 14), w=1 + DATA.index % 3, g=DATA.index % 4, plot=DATA.index, unit=DATA.index)
DATA = DATA.assign(a=DATA.a.mask(DATA.index % 5 == 0), b=DATA.b.mask(DATA.index % 6 == 0), p=0.2 + DATA.g / 8)
DATA = DATA.assign(n=DATA.n.mask(DATA.index % 7 == 0), animal=PEDIGREE["id"].to_numpy()[DATA.index % 6])

TWO = {"formula": "cbind(a, b) ~ x", "rcov": "us(trait):units"}
MIXED = {"formula": "cbind(a, n) ~ x", "family": ["gaussian", "poisson"]}
EXAMPLES = {
    "a pedigree and a factor": {"random": "animal + g", "pedigree": PEDIGREE, "weights": "w"},
    "two traits with gaps": TWO | {"random": "us(trait):animal + idh(trait):g", "pedigree": PEDIGREE},
    "covu": {"random": "g + plot", "rcov": "unit", "prior": {"R": {"V": np.eye(2), "nu": 3, "covu": True}}},
    "a random field": {"random": f"{FIELD} + g"},
    "a random field of two traits": TWO | {"random": f"g + us(trait):{FIELD}"},
    "a residual field": {"random": "g", "rcov": FIELD, "weights": "w"},
    "a residual field of two traits": TWO | {"random": "g", "rcov": f"us(trait):{FIELD}"},
    "counts beside a Gaussian trait": MIXED | {"random": "g", "rcov": "us(trait):units"},
    "counts that carry a residual field": MIXED | {"random": "g", "rcov": f"us(trait):{FIELD}"},
    "theta_scale": TWO
    | {"random": "g + col", "theta_scale": {"factor": "trait", "level": "b", "fixed": "x", "random": 1}},
    "me beside a field": {"formula": "a ~ me(~ p, type = 'dberkson', group = g)", "random": f"g + {FIELD}"},
}


def layout_of(name):
    options = {"formula": "a ~ x", "data": DATA} | EXAMPLES[name]
    prior = {"B": {"mu": [1.0, -1.0], "V": [[0.6, 0.2], [0.2, 0.4]]}} | options.get("prior", {})
    return Layout(build_model(**options | {"prior": prior}))


def choices(layout):
    """Give some ways to split a model, each as the free elements of θ and the components that move."""
    model = layout.model
    yield np.ones(layout.design.shape[1], bool), model.components
    for component in model.components:
        yield layout.effects_of([component], fixed=np.array([1])), [component]
    if (model.carried_residuals < 0).all():
        yield np.zeros(layout.design.shape[1], bool), model.residual_components


class Case:
    """A model at random values of everything that the equations read, with its dense twin.

    The records that are not Gaussian are given a precision matrix for each block, as the marginal sampler's sites are.
    """

    def __init__(self, layout, free, moved, rng, dense=False, settled=False):
        self.layout, self.model, self.free, self.moved, self.rng = layout, layout.model, free, moved, rng
        self.parts = [GivenPart(layout.seen_records(shape)) for shape in layout.shapes if shape.active]
        self.gaussian = LatentGaussian(
            layout, "builtin", free=free, moved=moved, given=self.parts, dense=dense, settled=settled
        )
        self.settled = settled
        self.state = new_state(layout, Random.seeded(0))
        self.move(self.model.components)
        self.design = layout.design.toarray()
        if layout.varying:
            self.state.multipliers[layout.varying.start != 1] = 0.7
            self.state.multipliers[-1] = -1.3
            Contributions.of(layout).each[0].apply(self.state)()
            multipliers = self.state.multipliers[layout.varying.owners]
            self.design = layout.varying.like_design(layout.design.data * multipliers).toarray()
        self.here = self.gaussian.factorisation(self.state)
        self.precisions = [
            np.array([self.random_matrix(len(part.records)) for _ in part.records.T]) for part in self.parts
        ]
        self.gaussian.given.write(self.precisions, self.gaussian.coefficients(self.here, self.gaussian.given))
        self.new_data()

    def random_matrix(self, size):
        root = self.rng.normal(size=(size, size + 3))
        return root @ root.T / size + 0.1 * np.eye(size)

    def move(self, components):
        for component in components:
            self.layout.matrix_of(component, self.state.covariances)[:] = self.random_matrix(component.size)
            for parameter in component.parameters:
                self.layout.matrix_of(parameter, self.state.covariances)[:] = self.rng.uniform(0.2, 1.8)  # 1 - ρ

    def blocks(self):
        for part, precisions in zip(self.parts, self.precisions, strict=True):
            yield from zip(part.records.T, precisions, strict=True)

    def new_data(self):
        """Change the offset and the effects, and add the given records' part of the equations."""
        state, here, places = self.state, self.here, self.layout.record_places
        state.effects[:] = self.rng.normal(size=len(self.free))
        if not self.settled:
            state.offset[places] = self.rng.normal(size=len(places))
        self.held = state.effects[~self.free]
        z = state.latent - state.offset - self.design[:, ~self.free] @ self.held
        here.shift[:] = 0
        for records, precision in self.blocks():
            here.shift[: self.free.sum()] += self.design[records][:, self.free].T @ precision @ z[records]
        read_data(here)

    def correlations(self, term, values):
        if term.relationship:
            return KINSHIP.loc[term.levels, term.levels].to_numpy()
        if not term.is_field:
            return np.eye(len(term.levels))
        cols, rows = np.array([level.split(":") for level in term.levels], int).T
        along = {"col": cols, "row": rows}
        return np.prod([values[f"col:row.rho_{n}"] ** abs(at[:, None] - at) for n, at in along.items()], axis=0)

    def joint(self, covariances):
        """Give the mean and the covariance matrix of θ and then of the layout's records, less their offset."""
        layout, model, (records, effects) = self.layout, self.model, self.design.shape
        names = [name for term in model.terms for name in term.entries]
        values = dict(zip(names, covariance_values(model, covariances[None])[0], strict=True))
        fixed, carried = len(layout.centre), model.carried_residuals
        mean, independent = np.zeros(effects + records), np.zeros((effects + records, effects + records))
        mean[:fixed] = np.linalg.solve(layout.basis.toarray(), model.fixed.mean - layout.centre)
        independent[:fixed, :fixed] = np.linalg.inv((layout.fixed_root.T @ layout.fixed_root).toarray())
        for term in model.terms:
            for component in term.components:  # `loads` takes its unknowns to θ and the residuals
                loads, located = np.zeros((len(mean), component.design.shape[1])), component.located * component.levels
                loads[model.effect_slices.get(component, slice(0)), :located] = np.eye(located)
                homes = np.where(carried >= 0, carried, effects + layout.record_places)
                loads[homes, located:] = component.design.toarray()[:, located:]
                matrix = np.kron(layout.matrix_of(component, covariances), self.correlations(term, values))
                independent += loads @ matrix @ loads.T
        for block, precision in self.blocks():
            independent[np.ix_(effects + block, effects + block)] = np.linalg.inv(precision)
        whole = np.block([[np.eye(effects), np.zeros((effects, records))], [self.design, np.eye(records)]])
        return whole @ mean, whole @ independent @ whole.T

    def dense(self, covariances=None):
        """Give the log density of the held effects and the records, and the free effects' mean and covariance."""
        layout, responses = self.layout, self.model.responses
        mean, covariance = self.joint(self.state.covariances if covariances is None else covariances)
        seen = layout.record_places[responses.kind != Kind.MISSING]
        free, known = np.flatnonzero(self.free), np.append(np.flatnonzero(~self.free), len(self.free) + seen)
        gap = np.append(self.held, (layout.weigh(responses.start) - self.state.offset)[seen]) - mean[known]
        across, within = covariance[np.ix_(free, known)], covariance[np.ix_(known, known)]
        gain = linalg.solve(within, across.T, assume_a="pos").T
        log_density = stats.multivariate_normal(cov=within).logpdf(gap)
        return log_density, mean[free] + gain @ gap, covariance[np.ix_(free, free)] - gain @ across.T

    def effects_at(self, noise):
        set_effects(self.here, noise)
        np.testing.assert_array_equal(self.state.effects[~self.free], self.held)
        return self.state.effects[self.free]


@pytest.fixture(scope="module", params=EXAMPLES)
def cases(request):
    layout, rng = layout_of(request.param), np.random.default_rng(6)
    other = {"settled": not layout.varying} if layout.gaussian else {"dense": True}
    return [Case(layout, *choice, rng, **options) for choice in choices(layout) for options in ({}, other)]


def test_the_likelihood_changes_as_the_dense_one_does(cases):
    for case in cases:
        gaps = []
        for _ in range(3):
            case.move(case.moved)
            gaps.append(factorise(case.here) - case.dense()[0])
        np.testing.assert_allclose(gaps, gaps[0], atol=1e-7, equal_nan=False)


def test_draws_have_the_dense_mean_and_covariance_when_the_data_change(cases):
    for case in cases:
        factorise(case.here)
        case.new_data()
        solve(case.here)
        (_, mean, covariance), units = case.dense(), np.eye(len(case.here.mean))
        np.testing.assert_allclose(case.effects_at(0 * units[0]), mean, atol=1e-8)
        root = np.array([case.effects_at(unit) - mean for unit in units])
        np.testing.assert_allclose(root.T @ root, covariance, atol=1e-8)


def test_the_selected_inverse_is_part_of_the_dense_covariance(cases):
    for case in cases:
        factorise(case.here)
        slopes, covariance = case.gaussian.derivatives(case.here), case.dense()[2]
        slopes.invert()
        of_effects = np.maximum(slopes.entry_rows, slopes.entry_columns) < len(covariance)  # and not of hidden cells
        rows, columns = slopes.entry_rows[of_effects], slopes.entry_columns[of_effects]
        assert np.count_nonzero(rows == columns) == len(covariance)
        np.testing.assert_allclose(
            slopes.inverse[slopes.entry_places[of_effects]], covariance[rows, columns], atol=1e-8
        )

        differentiate_log_det(slopes)
        given = case.gaussian.given
        found = given.covariances(slopes.by_coefficients[case.gaussian.places[given]])
        for number, part in enumerate(case.parts):
            designs = case.design[part.records.T][..., case.free]
            np.testing.assert_allclose(found[number], designs @ covariance @ designs.mT, atol=1e-8)


def test_the_gradient_is_that_of_the_dense_likelihood(cases):
    for case in cases:
        factorise(case.here)
        covariances, gradient = case.state.covariances, np.zeros(len(case.state.covariances))
        differentiate(case.gaussian.derivatives(case.here, gradient))
        for matrix in (matrix for component in case.moved for matrix in (component, *component.parameters)):
            step, direction = np.zeros(len(gradient)), case.rng.normal(size=(matrix.size, matrix.size))
            case.layout.matrix_of(matrix, step)[:] = 1e-5 * (direction + direction.T)
            expected = (case.dense(covariances + step)[0] - case.dense(covariances - step)[0]) / 2
            assert gradient @ step == pytest.approx(expected, rel=1e-5, abs=1e-10)


def test_the_examples_reach_every_term(rng):
    def kinds(base):
        return {kind for child in base.__subclasses__() for kind in (child, *kinds(child))}

    layouts = [layout_of(name) for name in EXAMPLES]
    cases = [Case(layout, *choice, rng, dense=True) for layout in layouts for choice in choices(layout)]
    cases += [Case(layouts[0], *choice, rng, settled=True) for choice in choices(layouts[0])]
    reached = {type(term) for case in cases for term in case.gaussian.places}
    assert reached == kinds(PrecisionTerm) - {CovarianceTerm, SparseRows}
    assert any(len(cells.hidden) for layout in layouts for cells in layout.fields)
