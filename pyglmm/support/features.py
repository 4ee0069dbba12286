"""The features and results that the table of support speaks of, each named as errors and the manual name it."""

MOST_DENSE_FIXED = 2000  # fixed effects, for a sampler that factors their information as a dense matrix

# Features of a whole model
BETWEEN_ROWS = "sir(), or a path() between rows"
COVU = "covu"
CUTPOINTS = "cutpoints to estimate"
EXPANSION = "parameter expansion that is not a half-t"
FIELD = "a field"
GROUPS = "genetic groups"
ITS_GROUPS = "genetic groups in the same term"
LATENT_CAUSE = "a path whose cause is missing or not Gaussian"
LIABILITY_FIELD = "a threshold or censored Gaussian trait"
MANY_FIXED = f"over {MOST_DENSE_FIXED:,} fixed effects"
MARKERS = "marker effects"
ME = "me()"
NO_RESIDUAL = "a trait that has no residual"
NOT_GAUSSIAN = "responses that are not Gaussian"
NOT_HETGAUSSIAN = "any family but hetgaussian"
PATHS = "path() or sir()"
RESIDUAL_FIELD = "a field as the residual"
SIR = "sir()"
THETA_SCALE = "theta_scale"
VARYING = "theta_scale or me()"
WEIGHTS = "weights"

BUILTIN, CHOLMOD, PCG = (f'solver="{name}"' for name in ("builtin", "cholmod", "pcg"))

# Features of one term, which are found while it is read
AR1 = "ar1()"
BLOCKED_RESIDUAL = "a first residual term that is not plain, us(), corg(), corgh() or cors()"
GRID = "a field of ar1()"
IDV = "idv()"
INTERACTION = "an interaction with another factor"
LIABILITY_CAUSE = "a threshold or censored Gaussian cause"
LINK = "mm() or str()"
RELATED = "a relationship matrix"
SECOND_ME = "a second me()"
STR = "str()"
SUB = "sub()"

# Results
BY_ROW = "loo(), kfold() or log_likelihood()"
EVIDENCE = "log_evidence()"
EVOLVABILITY = "evolvability"
KFOLD = "kfold()"
MARGINAL_DIC = "marginal_DIC"
MARGINAL_MEANS = "marginal_means() or contrasts()"
OBSERVED_SCALE = "the observed scale"
PHENOTYPIC = "phenotypic_covariance()"
R_SQUARED = "r_squared()"
STANDARDISED = "mean-standardised evolvability"
TOTAL_HERITABILITY = "total_heritability()"
