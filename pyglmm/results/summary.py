"""The summary of a fit, laid out like MCMCglmm's."""

import html
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyglmm.errors import listing, warn
from pyglmm.model.covariances.base import show
from pyglmm.model.model import Model, Scaled
from pyglmm.results.criteria import dic, monte_carlo_error
from pyglmm.results.identifiability import doubts, free_variances
from pyglmm.results.posterior import Posterior, by_chain, highest_density
from pyglmm.sampling.run.diagnostics import effective_size, r_hat, within
from pyglmm.sampling.run.driver import R_HAT_LIMIT

_FEW_DRAWS = 100
_FORMATS = {"eff.samp": "{:.0f}", "R-hat": "{:.3f}", "pMCMC": "{:.3g}"}


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Each table has the posterior mean, the 95% highest-density interval, the effective sample size and R-hat."""

    fixed: pd.DataFrame
    random: pd.DataFrame
    residual: pd.DataFrame
    cutpoints: pd.DataFrame
    markers: pd.DataFrame
    priors: pd.Series
    DIC: float
    _header: list[str]
    _titles: list[str]
    _notes: list[str]

    def _sections(self) -> list[tuple[str, pd.DataFrame]]:
        tables = self.random, self.markers, self.residual, self.fixed, self.cutpoints
        return [(title, _formatted(table)) for title, table in zip(self._titles, tables, strict=True) if len(table)]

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


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    columns = {name: table[name].map(_FORMATS.get(name, "{:.4g}").format) for name in table}
    return pd.DataFrame(columns).mask(table.isna(), "")


def summarise(posterior: Posterior) -> Summary:
    model, run, criterion, seed = posterior.model, posterior.run, dic(posterior), posterior.job.settings.seed
    solutions = pd.concat([posterior.fixed_effects(), posterior.table("Lambda"), posterior.table("ThetaS")], axis=1)
    fixed, variances = describe(solutions, model.variants), describe(posterior.table("VCV"), model.variants)
    above = (solutions.to_numpy() > 0).mean(axis=0)
    fixed["pMCMC"] = 2 * np.maximum(0.5 / len(solutions), np.minimum(above, 1 - above))
    cutpoints, markers = (describe(posterior.table(name), model.variants) for name in ("CP", "Markers"))
    split = sum(len(term.entries) for term in model.random)
    chains, draws = posterior.draws.shape[:2]
    header = [
        f"Family: {', '.join(response.family_name for response in model.responses.each)}",
        f"Iterations = {run.burnin + 1}:{run.burnin + 1 + (draws - 1) * run.thin}, thinning interval = {run.thin}",
        f"Sample size = {chains * draws} from {chains} chain{'s' * (chains > 1)} ({run.sampler}; seed {seed})",
        f"DIC: {criterion:.2f} (Monte Carlo error {monte_carlo_error(posterior):.1f})",
    ]
    if model.variants > 1:
        header.insert(3, f"Pooled over {model.variants} trees; eff.samp and R-hat are within trees")
    titles = [
        f"G-structure: ~{' + '.join(term.label for term in model.random)}",
        "Marker terms:",
        f"R-structure: ~{' + '.join(term.label for term in model.residual)}",
        f"Location effects: {model.formula}",
        "Cutpoints:",
    ]
    notes = _notes(pd.concat([variances, markers, fixed, cutpoints]), posterior.run.complete)
    for doubt in doubts(free_variances(model, posterior.table("VCV"))):
        warn(doubt)
        notes.append(doubt)
    tables = fixed, variances.iloc[:split], variances.iloc[split:], cutpoints, markers
    return Summary(*tables, _priors(model), criterion, header, titles, notes)


def describe(frame: pd.DataFrame, variants: int) -> pd.DataFrame:
    values = frame.to_numpy()
    table = {"post.mean": values.mean(axis=0)}
    table["l-95% CI"], table["u-95% CI"] = highest_density(values)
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
            priors[name] = component.prior.describe() + " [default]" * term.default_prior
    priors |= {term.label: term.describe() for term in model.markers}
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
