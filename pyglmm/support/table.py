"""The table of what is not supported. All that it does not list goes together."""

from pyglmm.support import features

_HALF_T = "Make it a half-t, with an alpha.mu of 0, a diagonal V and alpha.V, and no fix. Or leave that prior out."
_ADD_RESIDUAL = 'Add one with rcov="units", or for several traits "idh(trait):units". For hetgaussian, use gaussian.'
_AS_RANDOM = 'Give the field in random, with rcov="units".'
_ONE_OF_THEM = "Leave one of them out."
_SHORT_SERIES = "Use one ar1() of up to 100 times, with no other variance function in the term."
_SITES = (
    "For independent fields with the same parameters write site:ar1(col):ar1(row), and otherwise use idh() or us()."
)
_FROM_DRAWS = "A trait's variance is then not the sum of its terms'. Work from the draws."
_SHARES = "Fit the groups' shares as fixed effects."
_IMPROPER = "Their prior is flat, which is improper. Use marginal_DIC or loo()."

# For each feature, those that it cannot be used with, and the remedy. A remedy may have fields, which an error fills
# with the user's own names and the manual with `EXAMPLES`.
COMBINATION_LIMITS: dict[str, dict[str, str]] = {
    features.RELATED: {
        features.INTERACTION: (
            "Write idv({others}):{related} for related effects, or factor({related}):{others} for independent ones."
        )
    },
    features.STR: {
        features.IDV: "str() gives its factors a covariance matrix. Use idh().",
        features.AR1: "Give each factor an ar1() term of its own.",
    },
    features.GRID: {
        features.RELATED: _SHORT_SERIES,
        features.LINK: _SHORT_SERIES,
        features.IDV: _SITES,
        features.SUB: _SITES,
    },
    features.RESIDUAL_FIELD: {
        features.LIABILITY_FIELD: _AS_RANDOM,
        features.PATHS: _AS_RANDOM,
        features.VARYING: _AS_RANDOM,
    },
    features.EXPANSION: dict.fromkeys(
        (features.ITS_GROUPS, features.NO_RESIDUAL, features.FIELD, features.VARYING), _HALF_T
    ),
    features.COVU: {
        features.RELATED: "Join a term that has no relationship, by putting it last in random.",
        features.FIELD: "Join other terms, by putting one last in random and one first in rcov.",
        features.BLOCKED_RESIDUAL: "Use us() for that term.",
        features.VARYING: _ONE_OF_THEM,
    },
    features.PATHS: {
        features.LIABILITY_CAUSE: "Use its category or its bound as a fixed effect, or give the traits a covariance.",
        features.NO_RESIDUAL: _ADD_RESIDUAL,
        features.WEIGHTS: _ONE_OF_THEM,
        features.VARYING: _ONE_OF_THEM,
    },
    features.SIR: {features.LATENT_CAUSE: "Remove the groups that have such a record."},
    features.VARYING: {features.NO_RESIDUAL: _ADD_RESIDUAL},
    features.ME: {features.THETA_SCALE: _ONE_OF_THEM, features.SECOND_ME: "Cross their categories in one me()."},
}
EXAMPLES = {"others": "site", "related": "animal"}

_NOT_INTEGRABLE = {
    features.MARKERS: "Use kfold(), or fit a genomic relationship in their place.",
    features.PATHS: "Use loo() or the DIC.",
    features.VARYING: "Use loo() or the DIC.",
}
_NOT_ADDITIVE = {features.PATHS: _FROM_DRAWS, features.VARYING: _FROM_DRAWS}

# For each result, the features of a model that has none, and the remedy.
RESULT_LIMITS: dict[str, dict[str, str]] = {
    features.MARGINAL_DIC: _NOT_INTEGRABLE,
    features.EVIDENCE: _NOT_INTEGRABLE | {features.CUTPOINTS: _IMPROPER, features.GROUPS: _IMPROPER},
    features.BY_ROW: {
        features.RESIDUAL_FIELD: (
            'No row then has a likelihood of its own. Use marginal_DIC, or give the field in random with rcov="units".'
        )
    },
    features.KFOLD: {features.SIR: "No cause can be missing, so no fold can be left out. Use loo() or the DIC."},
    features.MARGINAL_MEANS: {
        features.BETWEEN_ROWS: "A row's mean depends on the rows that act on it. Use predict(), on whole groups."
    },
    features.OBSERVED_SCALE: {
        features.GROUPS: _SHARES,
        features.ME: 'The latent variables are a mixture. Use scale="latent", or work from simulate().',
    },
    features.R_SQUARED: _NOT_ADDITIVE | {features.GROUPS: _SHARES},
    features.PHENOTYPIC: _NOT_ADDITIVE,
    features.TOTAL_HERITABILITY: _NOT_ADDITIVE,
    features.EVOLVABILITY: _NOT_ADDITIVE,
    features.STANDARDISED: {features.GROUPS: _SHARES},
}

_OF_WAAGEPETERSEN = (features.NOT_HETGAUSSIAN, features.GROUPS, features.FIELD, features.MARKERS)

# What keeps each sampler from fitting a model. A pair does so only if both are there.
# The first nine are the schemes that "auto" chooses among.
SAMPLER_LIMITS: dict[str, tuple[str | tuple[str, ...], ...]] = {
    "marginal": (features.PCG, features.EXPANSION, features.LATENT_CAUSE, (features.VARYING, features.NOT_GAUSSIAN)),
    "marginal-hamiltonian": (features.PCG, features.CHOLMOD, features.NOT_GAUSSIAN, features.EXPANSION),
    "marginal-series": (features.PCG, features.CHOLMOD, features.NOT_GAUSSIAN, features.EXPANSION),
    "strata": (
        features.PCG,
        features.CHOLMOD,
        features.NOT_GAUSSIAN,
        features.EXPANSION,
        features.MARKERS,
        features.PATHS,
        features.VARYING,
    ),
    "collapsed": (features.PCG, features.CHOLMOD, features.NO_RESIDUAL, features.COVU),
    "spectral": (
        features.PCG,
        features.CHOLMOD,
        features.BUILTIN,
        features.NO_RESIDUAL,
        features.COVU,
        features.RESIDUAL_FIELD,
        features.VARYING,
    ),
    "factor-scores": (
        features.PCG,
        features.CHOLMOD,
        features.BUILTIN,
        features.NOT_GAUSSIAN,
        features.EXPANSION,
        features.COVU,
        features.GROUPS,
        features.FIELD,
        features.MARKERS,
        features.PATHS,
        features.VARYING,
    ),
    "non-centred": (
        features.PCG,
        features.CHOLMOD,
        features.BUILTIN,
        features.EXPANSION,
        features.COVU,
        features.GROUPS,
        features.FIELD,
        features.LATENT_CAUSE,
        features.MANY_FIXED,
    ),
    "interweaving": (features.NO_RESIDUAL, (features.FIELD, features.PCG)),
    "gibbs": (features.NO_RESIDUAL, (features.FIELD, features.PCG)),
    "hybrid": (features.NO_RESIDUAL, (features.FIELD, features.PCG), features.RESIDUAL_FIELD),
    "adaptive": (
        features.PCG,
        features.NOT_GAUSSIAN,
        features.EXPANSION,
        features.RESIDUAL_FIELD,
        features.MARKERS,
        features.PATHS,
        features.VARYING,
    ),
    "lh": _OF_WAAGEPETERSEN,
    "nx": (*_OF_WAAGEPETERSEN, features.PCG),
    "nxlh": (*_OF_WAAGEPETERSEN, features.PCG),
}
