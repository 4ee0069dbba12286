"""Predictions, simulations, residuals and posterior predictive checks."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, one_of, warn, whole_number
from pyglmm.formula.syntax import parse
from pyglmm.limits import check_memory
from pyglmm.model.families.base import Kind
from pyglmm.model.families.continuous import Gaussian
from pyglmm.model.newdata import NewTable, Table
from pyglmm.progress import stage
from pyglmm.results.posterior import AnyTerm, Posterior, highest_density
from pyglmm.results.prediction.latent import CovarianceWeights, Latent
from pyglmm.results.summary.description import check_level

_TYPES = ("response", "link", "terms")
_EFFORT = 6e7  # records × draws × quadrature nodes, past which fewer draws are used
_FEWEST_DRAWS = 200  # that are used, whatever the effort
_RARELY = 0.05  # the share of draws with an infinite variance that passes without a warning
_STATISTICS: dict[str, Callable[[np.ndarray], Any]] = {
    "mean": np.mean,
    "sd": np.std,
    "min": np.min,
    "max": np.max,
    "zeros": lambda y: np.mean(y == 0),
}


class Outputs:
    """A table's responses, or on the link scale its latent variables, as one vector."""

    def __init__(self, posterior: Posterior, newdata: Any, marginal: Any, type: str, genotypes: Any = None) -> None:
        one_of(type, "type", _TYPES)
        model, self.link = posterior.model, type != "response"
        if genotypes is not None and not model.markers:
            raise PyglmmError("genotypes are for a fit with marker effects, and this has none.")
        if genotypes is not None and newdata is None:
            raise PyglmmError("genotypes need newdata with their ids. Or use breeding_values(genotypes=...).")
        table = self.table = Table(model) if newdata is None else NewTable(model, newdata)
        table.warn_unless_estimable()
        terms = _marginal_terms(posterior, marginal)
        keep_joined = not any(term.joined for term in model.residual if term in terms)
        self.latent = Latent(posterior, table, terms, genotypes, weighted=True, keep_joined=keep_joined)
        self.families = [response.family for response in model.responses.each]
        self.records = [
            records if self.link else records[: f.outcomes]
            for records, f in zip(table.records, self.families, strict=True)
        ]
        stacked = np.concatenate([records.ravel() for records in self.records])
        self.order, self.all_records = np.argsort(stacked), np.sort(stacked)

    @property
    def index(self) -> pd.Index:
        """The labels of the outputs: the table's index, under the trait if each row has several outputs."""
        table, records = self.table, self.all_records
        if len(records) == len(table.frame):
            return table.index
        labels = table.index.to_flat_index()[table.row[records]]
        traits = np.array(table.trait.levels, object)[table.trait.codes[records]]
        return pd.MultiIndex.from_arrays([traits, labels], names=["trait", table.index.name or "row"])

    def join(self, each: list[np.ndarray]) -> np.ndarray:
        """Put the values of each response into one vector, in the order of the records."""
        return np.concatenate([values.ravel() for values in each])[self.order]

    def observed(self) -> np.ndarray:
        responses = self.latent.model.responses.each
        return self.join([np.where(r.seen, r.family.observed(r.data), np.nan) for r in responses])

    def expected(self, variance: bool = False) -> np.ndarray:
        """Give the mean of the response, or its variance, at as many draws as are affordable × outputs."""
        sizes = zip(self.families, map(len, self.table.records), strict=True)
        draws = self.latent.chosen(self.affordable(1 if self.link else max(f.nodes(size) for f, size in sizes)))
        return self.stacked(self.each_expected(draws.tolist(), variance), len(draws))

    def each_expected(self, draws: Sequence[int], variance: bool = False) -> Iterator[np.ndarray]:
        """Yield the mean of every output, or its variance, at each of these draws."""
        latent, mixture = self.latent, self.latent.mixture
        linear = self.link or (not variance and all(isinstance(family, Gaussian) for family in self.families))
        weights = [] if linear else [latent.weights(records) for records in self.table.records]
        chances = mixture.chances[mixture.group[self.all_records]].T
        with stage("Predicting", len(draws)) as progress:
            for draw in draws:
                means = latent.means(draw)
                moments = means[:, self.all_records] if linear else self._moments(means, weights, draw, variance)
                if variance and len(means) > 1:  # add the variance among the categories
                    averages = self._moments(means, weights, draw, variance=False)
                    moments = np.where(chances > 0, moments + (averages - (chances * averages).sum(axis=0)) ** 2, 0)
                yield (chances * moments).sum(axis=0)
                progress.update()

    def _moments(self, means: np.ndarray, weights: list[CovarianceWeights], draw: int, variance: bool) -> np.ndarray:
        """Give categories × outputs of the mean of the response, or of its variance, from the latent `means`."""
        latent, each = self.latent, []
        for j, family in enumerate(self.families):
            covariance = latent.covariance(weights[j], draw, len(self.table.records[j]))
            moment = family.spread if variance else family.average
            each.append([moment(latent.given(j, mean, draw), covariance) for mean in means])
        return np.array([self.join(list(moments)) for moments in zip(*each, strict=True)])

    def simulated(self, count: int, seed: Any) -> np.ndarray:
        """Simulate replicates × outputs. Each replicate has a draw of its own, for as long as the draws last."""
        self._check_room(count)
        rng = np.random.default_rng(seed)
        draws = np.resize(rng.permutation(len(self.latent.values)), count)
        return self.stacked(self.each_simulated(draws.tolist(), rng), count)

    def each_simulated(self, draws: Sequence[int], rng: np.random.Generator) -> Iterator[np.ndarray]:
        latent, families = self.latent, [] if self.link else self.families
        with stage("Simulating", len(draws)) as progress:
            for draw in draws:
                values = latent.simulate(draw, rng)
                each = [family.simulate(latent.given(j, values, draw), rng) for j, family in enumerate(families)]
                yield values if self.link else self.join(each)
                progress.update()

    def affordable(self, cost: int) -> int:
        """Count the draws that can be afforded, if each output takes `cost` evaluations at each."""
        return max(int(_EFFORT / cost / len(self.order)), _FEWEST_DRAWS)

    def stacked(self, rows: Iterator[np.ndarray], count: int) -> np.ndarray:
        self._check_room(count)
        out = np.empty((count, len(self.order)))
        for place, row in enumerate(rows):
            out[place] = row
        return out

    def _check_room(self, count: int) -> None:
        check_memory(
            24 * count * len(self.order), f"{count:,} draws of {len(self.order):,} values", "Take fewer at a time."
        )


def _marginal_terms(posterior: Posterior, marginal: Any) -> list[AnyTerm]:
    if marginal is True:
        return list(posterior.model.terms)
    if isinstance(marginal, str):
        tree = parse(marginal, "marginal")
        parts = (tree.arguments[-1] if tree.is_operator("~") else tree).chain("+")
        marginal = [node.name for _, node in parts]
    if marginal and not isinstance(marginal, list | tuple):
        raise PyglmmError("marginal must be True, None, a formula such as '~ animal + nest', or a list of terms.")
    return [term if isinstance(term, AnyTerm) else posterior.term(term) for term in marginal or ()]


def predict(outputs: Outputs, interval: str | None, level: float, seed: Any, draws: bool) -> pd.DataFrame:
    one_of(interval or "none", "interval", ("none", "confidence", "prediction"))
    check_level(level)
    if draws:
        every, new = range(len(outputs.latent.values)), interval == "prediction"
        rows = outputs.each_simulated(every, np.random.default_rng(seed)) if new else outputs.each_expected(every)
        return outputs.latent.posterior.frame(outputs.stacked(rows, len(every)), outputs.index)
    values = outputs.expected()
    table = {"fit": values.mean(axis=0)}
    if interval == "prediction":
        values = outputs.simulated(min(outputs.affordable(5), 4000), seed)
    if interval in ("confidence", "prediction"):
        table["lwr"], table["upr"] = highest_density(values, level)
    return pd.DataFrame(table, outputs.index)


def simulate(outputs: Outputs, nsim: int, seed: Any) -> pd.DataFrame:
    values = outputs.simulated(whole_number(nsim, "nsim", 1), seed)
    return pd.DataFrame(values.T, outputs.index, pd.RangeIndex(len(values), name="replicate"))


def residuals(outputs: Outputs, type: str) -> pd.Series:
    one_of(type, "type", ("response", "pearson"))
    means = outputs.expected()
    variance = _finite_mean(outputs.expected(variance=True)) + means.var(axis=0) if type == "pearson" else 1
    sd = np.sqrt(np.where(variance > 0, variance, np.nan))
    return pd.Series((outputs.observed() - means.mean(axis=0)) / sd, outputs.index, name="residual")


def _finite_mean(variances: np.ndarray) -> np.ndarray:
    """Average over the draws in which a variance exists. That of Student's t does not unless df is above 2."""
    infinite = np.isinf(variances)
    if (share := infinite.mean(axis=0).max()) > _RARELY:
        warn(
            f"The variance of the response is infinite in {share:.0%} of the draws, which the Pearson residuals leave "
            'out. Use type="response".'
        )
    with np.errstate(invalid="ignore"):
        return np.where(infinite, 0, variances).sum(axis=0) / (~infinite).sum(axis=0)


def replicates(
    outputs: Outputs, nsim: int, seed: Any, censored: Collection[str] = ()
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Give each trait's observed values and their replicates. A censored trait is left out unless it is named."""
    table, observed = outputs.table, outputs.observed()
    simulated, found = outputs.simulated(whole_number(nsim, "nsim", 1), seed), {}
    records = outputs.all_records
    present = outputs.latent.model.responses.kind[records] != Kind.MISSING
    for code in np.unique(table.trait.codes[records]):
        of_trait = present & (table.trait.codes[records] == code)
        if table.trait.levels[code] in censored or not np.isnan(observed[of_trait]).any():
            found[table.trait.levels[code]] = observed[of_trait], simulated[:, of_trait]
    if not found:
        raise PyglmmError(
            "Censored records cannot be compared with replicates. Use simulate(), and censor those yourself. If they "
            "are all censored on the right, plot('predictive') compares their survival curves."
        )
    return found


def check(
    found: dict[str, tuple[np.ndarray, np.ndarray]], statistics: Mapping[str, Callable[[np.ndarray], Any]] | None
) -> pd.DataFrame:
    table = {}
    for trait, (observed, simulated) in found.items():
        for name, statistic in (statistics or _STATISTICS).items():
            actual, others = statistic(observed), np.array([statistic(values) for values in simulated], float)
            if statistics or actual or others.any():
                beyond = np.mean(others > actual) + np.mean(others == actual) / 2
                table[trait, name] = actual, others.mean(), *np.quantile(others, [0.025, 0.975]), beyond
    index = pd.MultiIndex.from_tuples(table, names=["trait", "statistic"])
    return pd.DataFrame(list(table.values()), index, ["observed", "replicated", "lwr", "upr", "p"])
