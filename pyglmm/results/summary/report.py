"""The summary of a fit, laid out like MCMCglmm's."""

import html
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd

from pyglmm.errors import listing, warn
from pyglmm.model.covariances.base import show
from pyglmm.model.data.weights import describe_weights
from pyglmm.model.model import Model
from pyglmm.model.structural import Scaled
from pyglmm.results.comparison.dic import NOISY, conditional_dic
from pyglmm.results.estimate import Estimate
from pyglmm.results.genetics.matrices import correlations, term_matrices
from pyglmm.results.posterior import Posterior, by_chain, highest_density
from pyglmm.results.summary.description import check_level
from pyglmm.results.summary.identifiability import doubts, free_variances
from pyglmm.sampling.diagnostics import effective_size, r_hat, within
from pyglmm.sampling.run.divergences import divergence_doubt
from pyglmm.sampling.run.driver import R_HAT_LIMIT

_FEW_DRAWS = 100
_ROUNDING = 1e-12  # a correlation that moves by less is a constant
_FORMATS = {"eff.samp": "{:.0f}", "R-hat": "{:.3f}", "pMCMC": "{:.3g}"}


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The result of `Fit.summary`. It prints as text, or in a notebook as HTML.

    Each of its tables has the posterior mean, the highest-density interval, the effective sample size and R-hat. A
    table that the model does not need is empty.

    Attributes
    ----------
    fixed : pandas.DataFrame
        The fixed effects, with their pMCMC too.
    random, residual : pandas.DataFrame
        The (co)variances of the random terms, and of the residual ones.
    dispersion : pandas.DataFrame
        The families' dispersion parameters. It has the median too, since the mean of a size can lie far out in its
        tail.
    correlations : pandas.DataFrame
        The correlation behind each covariance that was estimated, under that covariance's name in `Fit.VCV`.
    cutpoints, markers : pandas.DataFrame
        The columns of `Fit.CP`, and of `Fit.Markers`.
    priors : pandas.Series
        The prior of each term, in words.
    DIC : float
        The deviance information criterion.

    Examples
    --------
    >>> data, pedigree = pyglmm.datasets.cross_fostering()
    >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
    >>> fit.summary().fixed.round(4)
                 post.mean  l-95% CI  u-95% CI   eff.samp   R-hat   pMCMC
    (Intercept)     -0.399   -0.5304   -0.2875  1778.0687  1.0008  0.0005
    sexMale          0.841    0.7187    0.9671  1754.4419  1.0000  0.0005
    """

    fixed: pd.DataFrame
    random: pd.DataFrame
    residual: pd.DataFrame
    dispersion: pd.DataFrame
    correlations: pd.DataFrame
    cutpoints: pd.DataFrame
    markers: pd.DataFrame
    priors: pd.Series
    DIC: float
    _header: list[str]
    _titles: dict[str, str]  # each table's title, by its name, in the order in which they are printed
    _notes: list[str]
    _draws: int

    def _sections(self) -> list[tuple[str, pd.DataFrame]]:
        tables = ((title, getattr(self, name)) for name, title in self._titles.items())
        return [(title, _formatted(table, self._draws)) for title, table in tables if len(table)]

    def __repr__(self) -> str:
        tables = (f"{title}\n{table.to_string()}" for title, table in self._sections())
        priors = "\n".join(["Priors", *(f"  {name}: {text}" for name, text in self.priors.items())])
        return "\n\n".join(["\n".join(self._header), *tables, priors, *self._notes])

    def _repr_html_(self) -> str:
        priors = self.priors.to_frame("")
        with pd.option_context("display.max_colwidth", None):
            tables = [
                f"<h4>{html.escape(title)}</h4>{t.to_html()}" for title, t in [*self._sections(), ("Priors", priors)]
            ]
        header, notes = ("<br>".join(map(html.escape, lines)) for lines in (self._header, self._notes))
        return f"<p>{header}</p>{''.join(tables)}<p><strong>{notes}</strong></p>"


def _formatted(table: pd.DataFrame, draws: int) -> pd.DataFrame:
    columns = {name: table[name].map(_FORMATS.get(name, "{:.4g}").format) for name in table}
    if "pMCMC" in table:  # if no draw has crossed zero, it is only a bound
        columns["pMCMC"] = columns["pMCMC"].mask(table["pMCMC"] <= 1 / draws, "<" + columns["pMCMC"])
    return pd.DataFrame(columns).mask(table.isna(), "")


def summarise(posterior: Posterior, level: float) -> Summary:
    check_level(level)
    model = posterior.model
    describe = partial(_table, variants=model.variants, level=level)
    solutions = pd.concat([posterior.fixed_effects(), posterior.table("Lambda"), posterior.table("ThetaS")], axis=1)
    fixed, variances = describe(solutions), describe(posterior.table("VCV"))
    above = (solutions.to_numpy() > 0).mean(axis=0)
    fixed["pMCMC"] = 2 * np.maximum(0.5 / len(solutions), np.minimum(above, 1 - above))
    cutpoints, markers = (describe(posterior.table(name)) for name in ("CP", "Markers"))
    dispersion = describe(posterior.table("Dispersion"))
    dispersion.insert(1, "median", posterior.table("Dispersion").median())
    split = sum(len(term.entries) for term in model.random)
    titles = {
        "random": f"G-structure: ~{' + '.join(term.label for term in model.random)}",
        "markers": "Marker terms:",
        "residual": f"R-structure: ~{' + '.join(term.label for term in model.residual)}",
        "dispersion": "Dispersion:",
        "correlations": "Correlations:",
        "fixed": f"Location effects: {model.formula}",
        "cutpoints": "Cutpoints:",
    }
    notes = _notes(pd.concat([variances, markers, dispersion, fixed, cutpoints]), posterior.run.complete)
    notes += filter(None, [divergence_doubt(posterior.job, posterior.run)])
    for doubt in doubts(free_variances(posterior)):
        warn(doubt)
        notes.append(doubt)
    return Summary(
        fixed=fixed,
        random=variances.iloc[:split],
        residual=variances.iloc[split:],
        dispersion=dispersion,
        correlations=describe(_correlations(posterior)),
        cutpoints=cutpoints,
        markers=markers,
        priors=_priors(model),
        DIC=float(conditional_dic(posterior).value),
        _header=_header(posterior),
        _titles=titles,
        _notes=notes,
        _draws=len(solutions),
    )


def _header(posterior: Posterior) -> list[str]:
    model, run, seed = posterior.model, posterior.run, posterior.job.settings.seed
    (chains, draws), responses = posterior.draws.shape[:2], model.responses
    lines = [f"Family: {', '.join(response.family_name for response in responses.each)}"]
    could_have_one = responses.spread([not response.heteroscedastic for response in responses.each])
    if traits := responses.traits_of(model.residual_free & could_have_one):
        lines.append(f"No latent residual: {', '.join(traits)}")
    if weighted := describe_weights(responses):
        lines.append(f"Weights are precisions, and not multipliers of the log likelihood ({'; '.join(weighted)})")
    lines += [
        f"Iterations = {run.burnin + 1}:{run.burnin + 1 + (draws - 1) * run.thin}, thinning interval = {run.thin}",
        f"Sample size = {chains * draws} from {chains} chain{'s' * (chains > 1)} ({run.sampler}; seed {seed})",
    ]
    if model.variants > 1:
        lines.append(f"Pooled over {model.variants} trees; eff.samp and R-hat are within trees")
    return [*lines, _dic_line(conditional_dic(posterior).value)]


def _dic_line(value: Estimate) -> str:
    """Word the DIC. If it is too noisy to use, the line says so."""
    if np.isnan(value.mcse):
        return f"DIC: {value:.2f} (too few draws to tell its Monte Carlo error)"
    caveat = f", so too noisy for differences under {4 * value.mcse:.0f}" * (value.mcse > NOISY)
    return f"DIC: {value:.2f} (Monte Carlo error {value.mcse:.1f}{caveat})"


def _correlations(posterior: Posterior) -> pd.DataFrame:
    """Give the draws of the correlation behind each covariance of VCV, once, unless it is held at a constant."""
    found: dict[str, np.ndarray] = {}
    for term in posterior.model.terms:
        pairs = {name: at for name, at in term.entries.items() if at.row > at.column and not at.correlation}
        if pairs:
            matrices = correlations(term_matrices(posterior, term))
            found |= {name: matrices[:, entry.row, entry.column] for name, entry in pairs.items()}
    for markers in posterior.model.markers:
        matrices, names = correlations(term_matrices(posterior, markers)), markers.given.several_traits
        for (i, first), (j, second) in combinations(enumerate(names), 2):  # a draw with no effects has no correlation
            found[f"trait{second}:trait{first}.{markers.label}"] = np.nan_to_num(matrices[:, i, j])
    found = {name: values for name, values in found.items() if np.ptp(values) > _ROUNDING}
    return posterior.frame(np.column_stack([posterior.stored(slice(0)), *found.values()]), list(found))


def _table(frame: pd.DataFrame, variants: int, level: float) -> pd.DataFrame:
    values, percent = frame.to_numpy(), f"{100 * level:g}%"
    table = {"post.mean": values.mean(axis=0)}
    table[f"l-{percent} CI"], table[f"u-{percent} CI"] = highest_density(values, level)
    table["eff.samp"] = table["R-hat"] = np.zeros(0)
    if frame.shape[1]:
        draws = within(by_chain(frame), variants)
        table["eff.samp"], table["R-hat"] = effective_size(draws), r_hat(draws)
    return pd.DataFrame(table, frame.columns)


def _priors(model: Model) -> pd.Series:
    priors = {"fixed effects": model.fixed.description} if model.fixed.names else {}
    for term in model.terms:
        for component in term.components:
            columns = ", ".join(np.array(term.columns)[component.rows >= 0])
            name = term.label if len(term.components) == 1 else f"{term.label} [{columns}]"
            described = "; ".join([component.prior.describe(), *(axis.describe() for axis in component.parameters)])
            priors[name] = described + term.centring + " [default]" * term.default_prior
    priors |= {term.label: term.describe() for term in model.markers}
    priors |= {each.name: each.describe() + " [default]" * each.default_prior for each in model.dispersions}
    if model.paths:
        precision = model.paths.precision
        normal = precision.any() and f"normal, mu = {show(model.paths.mean)}, V = {show(np.linalg.inv(precision))}"
        priors["path coefficients"] = normal or "flat"
    if isinstance(model.variation, Scaled):
        priors["theta_scale"] = f"normal, mu = {show(model.variation.mean)}, V = {show(model.variation.variance)}"
    return pd.Series(priors, name="prior")


def _notes(table: pd.DataFrame, complete: bool) -> list[str]:
    notes = [] if complete else ["This fit is incomplete: sampling stopped early."]
    if len(doubtful := table.index[(table["R-hat"] >= R_HAT_LIMIT) | (table["eff.samp"] < _FEW_DRAWS)]):
        notes.append(
            f"Not converged: R-hat is {R_HAT_LIMIT} or more, or eff.samp is below {_FEW_DRAWS}, for "
            f"{listing(doubtful)}. extend() the fit, or leave nitt out to run until converged."
        )
    return notes
