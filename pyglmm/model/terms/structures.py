"""The variance functions. Each says which columns of a term covary, and turns the user's list into their prior."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from pyglmm.errors import warn
from pyglmm.formula.design import Design, model_matrix
from pyglmm.formula.scope import Scope
from pyglmm.formula.times import evenly_spaced, read_times
from pyglmm.formula.values import Factor, Numbers
from pyglmm.formula.variance import VarianceTerm
from pyglmm.model.covariances.antedependence import Antedependent, coefficient_table, coefficient_units
from pyglmm.model.covariances.autoregression import Autoregressive
from pyglmm.model.covariances.base import CovariancePrior, is_diagonal
from pyglmm.model.covariances.correlation import Correlated, PartlyCorrelated
from pyglmm.model.covariances.factors import Factored
from pyglmm.model.covariances.variances import Variances
from pyglmm.model.covariances.wishart import Wishart
from pyglmm.model.data.timelines import time_design, timeline
from pyglmm.model.priors.keys import degrees, expansion, free_rows, independent_variances, split_at_fix
from pyglmm.model.priors.written import Entries
from pyglmm.support import features, refusal

DEFAULT_DF = 3.0
MOST_COLUMNS = 5000  # of a variance function


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of a covariance matrix."""

    names: Sequence[str]
    scale: np.ndarray  # a large but plausible sd for each
    held: np.ndarray  # whether the data cannot identify its variance

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, part: np.ndarray) -> "Rows":
        return Rows([self.names[j] for j in part], self.scale[part], self.held[part])

    def pooled(self, name: str) -> "Rows":
        return Rows([name], np.exp(np.log(self.scale).mean(keepdims=True)), np.array([self.held.all()]))

    def default_variances(self) -> Variances:
        return Variances(np.where(self.held, 1.0, self.scale**2), DEFAULT_DF, True, self.held)


class Structure:
    """`us`, and the interface of every structure. There is one instance for each term."""

    keys: ClassVar[tuple[str, ...]] = ("V", "nu", "fix", "alpha.mu", "alpha.V")
    arguments: ClassVar[int] = 0  # after its formula
    separate = False  # whether each inner column is independent of the others
    pooled = False  # whether they also share one variance
    wishart = True  # whether nu is that of an inverse-Wishart matrix, and not of each variance

    def __init__(self, written: VarianceTerm) -> None:
        self.written = written
        if len(written.arguments) != self.arguments:
            raise written.node.error(
                f"{written.structure}() takes one formula{', and then a number' * self.arguments}."
            )

    def inner(self, scope: Scope) -> Design:
        """Make the columns that the covariance matrix is between."""
        return model_matrix(self.written.inner, scope, MOST_COLUMNS)

    def prior_names(self, rows: Rows) -> Sequence[str]:
        """Name the rows of the user's V."""
        return rows.names

    def priors(self, entries: Entries, rows: Rows, parts: list[np.ndarray]) -> list[tuple[np.ndarray, CovariancePrior]]:
        """Give the rows and the prior of each part that covaries, from the user's list for the whole term."""
        V = entries.covariance("V", rows.names)
        free = free_rows(entries, len(rows))
        nu = degrees(entries, min(free, len(parts[0])) and len(parts[0]))
        alpha_mu, alpha_V = expansion(entries, rows.names)
        if alpha_V is not None and free < len(rows):
            warn(f"{entries.what} has both fix and alpha.V. Expansion frees the variances that fix would hold.")
        if len(parts) > 1 and _joins(V, [part[part >= free] for part in parts]):
            warn(
                f"{entries.what} fixes a V with covariances, and idh() leaves them out. Write us() to keep them, or "
                "give a diagonal V."
            )
        priors: list[tuple[np.ndarray, CovariancePrior]] = []
        for part in parts:
            block = np.ix_(part, part)
            alpha = () if alpha_V is None else (alpha_mu[part], alpha_V[block])
            priors.append((part, Wishart(V[block], nu, int((part < free).sum()), *alpha)))
        return priors

    def default(self, rows: Rows) -> CovariancePrior:
        if not rows.held.any():
            return Wishart.half_t(rows.scale, DEFAULT_DF)
        if len(rows) == 1:
            return Wishart.fixed(np.ones((1, 1)))
        return Correlated(rows.default_variances(), len(rows) - 1 + DEFAULT_DF)


def _joins(V: np.ndarray, parts: list[np.ndarray]) -> bool:
    """Whether V has a covariance between the rows of one part and those of another."""
    rows, part = np.concatenate(parts), np.repeat(np.arange(len(parts)), [len(members) for members in parts])
    return bool(V[np.ix_(rows, rows)][part[:, None] != part].any())


class Diagonal(Structure):
    """`idh`: independent columns, each with its own variance."""

    separate = True


class DiagonalUnlessFixed(Diagonal):
    """A residual `idh`, if a response has several latent variables. MCMCglmm then uses the whole of a fixed V."""

    def priors(self, entries: Entries, rows: Rows, parts: list[np.ndarray]) -> list[tuple[np.ndarray, CovariancePrior]]:
        V = entries.covariance("V", rows.names)
        if free_rows(entries, len(rows)) or is_diagonal(V):
            return super().priors(entries, rows, parts)
        warn(
            f"{entries.what} fixes a V with covariances. They are used, as in MCMCglmm, although idh() reports only "
            "the variances. Write us() if you mean them, and give a diagonal V if not."
        )
        return super().priors(entries, rows, [np.arange(len(rows))])


def with_fixed_covariances(structure: Structure) -> Structure:
    return DiagonalUnlessFixed(structure.written) if type(structure) is Diagonal else structure


class Identity(Diagonal):
    """`idv`: independent columns that share one variance."""

    pooled = True


class Submatrix(Structure):
    """`sub`: unstructured before row `fix`, and an identity from there on."""

    keys = ("V", "nu", "fix")

    def priors(self, entries: Entries, rows: Rows, parts: list[np.ndarray]) -> list[tuple[np.ndarray, CovariancePrior]]:
        V, free = entries.covariance("V", rows.names), split_at_fix(entries, len(rows))
        rest = [(np.array([j]), Wishart.fixed(np.ones((1, 1)))) for j in range(free, len(rows))]
        return [(np.arange(free), Wishart(V[:free, :free], degrees(entries, free), free)), *rest]

    def default(self, rows: Rows) -> CovariancePrior:
        raise self.written.node.error(f"{self.written.structure}() needs a prior, whose fix says where it is split.")


class Correlations(Structure):
    """`corg`: a correlation matrix. With alpha.V the variances are α²."""

    def variances(self, entries: Entries, rows: Rows) -> Variances:
        alpha_mu, alpha_V = expansion(entries, rows.names)
        if alpha_V is None:
            return Variances.fixed(np.ones(len(rows)))
        if alpha_mu.any() or not is_diagonal(alpha_V):
            raise entries.error("can be expanded only with alpha.mu = 0 and a diagonal alpha.V.")
        return Variances(np.diag(alpha_V), np.inf, True, np.zeros(len(rows), bool))

    def priors(self, entries: Entries, rows: Rows, parts: list[np.ndarray]) -> list[tuple[np.ndarray, CovariancePrior]]:
        free = free_rows(entries, len(rows))
        if 0 < free < len(rows):
            raise entries.error("can fix the whole matrix, with fix = 1, but not a part. For that use cors().")
        if not free:
            return super().priors(entries, rows, parts)
        if "V" in entries:
            entries.covariance("V", rows.names)
        return [(parts[0], Correlated(self.variances(entries, rows), degrees(entries, len(rows))))]

    def default(self, rows: Rows) -> CovariancePrior:
        return Correlated(Variances.fixed(np.ones(len(rows))), len(rows) + 1)


class ScaledCorrelations(Correlations):
    """`corgh`: the variances are held at those of V."""

    keys = ("V", "nu", "fix")

    def variances(self, entries: Entries, rows: Rows) -> Variances:
        return Variances.fixed(np.diag(entries.covariance("V", rows.names)))

    def default(self, rows: Rows) -> CovariancePrior:
        raise self.written.node.error(
            "corgh() needs a prior, whose V gives its variances. To estimate them, as ASReml's corgh does, use us()."
        )


class PartCorrelations(Submatrix):
    """`cors`: unstructured, but from row `fix` on a correlation matrix."""

    def priors(self, entries: Entries, rows: Rows, parts: list[np.ndarray]) -> list[tuple[np.ndarray, CovariancePrior]]:
        V, free = entries.covariance("V", rows.names), split_at_fix(entries, len(rows))
        nu = degrees(entries, max(free, len(rows) - free))
        scale = nu * V
        scale[free:, free:] = np.eye(len(rows) - free)
        if nu <= 0 or np.linalg.eigvalsh(scale)[0] <= 0:
            raise entries.error("needs nu > 0, and smaller covariances in V between the free and the fixed rows.")
        return [(parts[0], PartlyCorrelated(scale, nu, free))]


class Antedependence(Structure):
    """`anteM`. With `c` each lag has one coefficient, and with `v` all rows have one innovation variance."""

    keys = ("V", "nu", "fix", "beta.mu", "beta.V")
    wishart = False

    def __init__(self, written: VarianceTerm) -> None:
        super().__init__(written)
        match = re.fullmatch(r"ante(c?)(\d+)(v?)", written.structure or "")
        if not match or not int(match[2]):
            raise written.node.error("Give the order of the antedependence: ante1(), antec2() or ante1v().")
        self.constant, self.order, self.shared = bool(match[1]), int(match[2]), bool(match[3])

    def inner(self, scope: Scope) -> Design:
        """Make the columns in the order of the regressions. A variable that stands alone holds the times."""
        node = self.written.inner.sole_variable
        if node is None or (isinstance(value := scope.measurement(node), Numbers) and value.values.shape[1] > 1):
            return self._crossed(scope)
        design, times = time_design(node, scope, spaced=False)
        if (self.constant or self.shared) and not evenly_spaced(times[design.matrix.sum(axis=0) > 0]):
            warn(
                f"The times of {node.text} are unequally spaced, and {self.written.structure}() treats every step "
                f"alike. ante{self.order}() and ar1() allow for the gaps."
            )
        return design

    def _crossed(self, scope: Scope) -> Design:
        """Make the columns of several variables. Any might be the time, so each whose labels are times is sorted."""
        orders = {}
        for node in self.written.inner.variables:
            if isinstance(value := scope.measurement(node), Factor) and read_times(value.levels):
                levels = list(timeline(node, value, scope, spaced=False))
                orders[node.text] = scope.memory.get(node.text, {}) | {"levels": levels}
        return super().inner(replace(scope, memory=scope.memory | orders) if orders else scope)

    def table(self, rows: Rows) -> np.ndarray:
        if self.order >= len(rows):
            raise self.written.node.error(f"The order must be less than the {len(rows)} columns of this term.")
        return coefficient_table(len(rows), self.order, self.constant)

    def innovations(self, rows: Rows) -> Rows:
        return rows.pooled("the innovation variance") if self.shared else rows

    def prior_names(self, rows: Rows) -> Sequence[str]:
        return self.innovations(rows).names

    def priors(self, entries: Entries, rows: Rows, parts: list[np.ndarray]) -> list[tuple[np.ndarray, CovariancePrior]]:
        table, free = self.table(rows), free_rows(entries, len(rows))
        if 0 < free < len(rows):
            raise entries.error("can fix the whole matrix, with fix = 1, but not a part.")
        if not free:
            return super().priors(entries, rows, parts)
        names = [f"coefficient {j + 1}" for j in range(table.max() + 1)]
        flat = np.diag(1e10 * coefficient_units(table, rows.scale) ** 2)
        covariance = entries.covariance("beta.V", names) if "beta.V" in entries else flat
        innovations = independent_variances(entries, self.prior_names(rows))
        return [(parts[0], Antedependent(table, entries.vector("beta.mu", names), covariance, innovations))]

    def default(self, rows: Rows) -> CovariancePrior:
        table = self.table(rows)
        units = coefficient_units(table, rows.scale)
        return Antedependent(table, 0 * units, np.diag(units**2), self.innovations(rows).default_variances())


class FactorAnalytic(Structure):
    """`fa(f, k)`. V and nu are for the specific variances, and loading.V is the variance of each row's loadings."""

    keys = (*Structure.keys, "loading.V")
    arguments = 1
    wishart = False

    def factors(self, rows: Rows) -> int:
        given = self.written.arguments[0]
        given = given.arguments[1] if given.is_operator("=") else given
        if given.text not in map(str, range(1, len(rows))):
            raise given.error(
                f"The number of factors is a whole number, less than the {len(rows)} columns of this term."
            )
        return int(given.text)

    def priors(self, entries: Entries, rows: Rows, parts: list[np.ndarray]) -> list[tuple[np.ndarray, CovariancePrior]]:
        sd = self.default(rows).loading_sd
        if "loading.V" in entries:
            if not (variances := entries.vector("loading.V", rows.names)).min() > 0:
                raise entries.error("must have a positive loading.V.")
            sd = np.sqrt(variances)
        return [(parts[0], Factored(self.factors(rows), sd, independent_variances(entries, rows.names)))]

    def default(self, rows: Rows) -> Factored:
        return Factored(self.factors(rows), rows.scale / np.sqrt(self.factors(rows)), rows.default_variances())


class Autoregression(Structure):
    """`ar1(time)`. Times are numbers, or what a factor's labels say, or else the positions of its levels."""

    wishart = False

    def inner(self, scope: Scope) -> Design:
        if (time := self.written.inner.sole_variable) is None:
            raise self.written.node.error("ar1() takes one column, of times or positions: ar1(week):id.")
        if self.written.link == "str":
            raise self.written.node.error(refusal(features.STR, features.AR1))
        design, times = time_design(time, scope, spaced=True)
        self.time = dict(zip(design.names, times.tolist(), strict=True))
        return design

    def times(self, rows: Rows) -> np.ndarray:
        times = np.array([self.time[name] for name in rows.names], float)
        if len(times) < 2 or not np.isfinite(times).all():
            raise self.written.node.error("ar1() needs at least two distinct times, all finite.")
        return ((times - times[0]) / np.diff(times).min()).round(9)

    def prior_names(self, rows: Rows) -> Sequence[str]:
        return ["the variance"]

    def priors(self, entries: Entries, rows: Rows, parts: list[np.ndarray]) -> list[tuple[np.ndarray, CovariancePrior]]:
        return [(parts[0], Autoregressive(self.times(rows), independent_variances(entries, self.prior_names(rows))))]

    def default(self, rows: Rows) -> CovariancePrior:
        return Autoregressive(self.times(rows), rows.pooled("").default_variances())


STRUCTURES: dict[str, type[Structure]] = {
    "us": Structure,
    "idh": Diagonal,
    "idv": Identity,
    "sub": Submatrix,
    "corg": Correlations,
    "corgh": ScaledCorrelations,
    "cors": PartCorrelations,
    "ante": Antedependence,
    "fa": FactorAnalytic,
    "ar1": Autoregression,
}


def structure_of(written: VarianceTerm) -> Structure:
    """Make a term's structure. A plain term is unstructured, with one row."""
    return STRUCTURES[written.kind or "us"](written)
