"""Models from the help pages and papers of lme4, mlmRev, nlme and glmmTMB, in a spelling that all the programs read."""

from dataclasses import dataclass, field
from typing import Any

_NO_RESIDUAL = {"rcov": "0"}


@dataclass(frozen=True)
class Published:
    package: str
    data: str
    formula: str
    family: str = "gaussian"
    options: dict[str, Any] = field(default_factory=dict)  # pyglmm's further arguments, which may replace the formula
    glmmtmb_only: str = ""  # the arguments of glmmTMB, for a model that lme4 cannot fit


def _plain(package: str, data: str, formula: str, family: str) -> Published:
    """A model with no latent residual, which is what lme4 means by a family."""
    return Published(package, data, formula, family, _NO_RESIDUAL)


def _overdispersed(package: str, data: str, formula: str, family: str) -> Published:
    """A model with pyglmm's default residual, which the peers fit as an effect for each observation."""
    return Published(package, data, f"{formula} + (1 | obs)", family, {"formula": formula})


MODELS = {
    "sleep": Published("lme4", "sleepstudy", "Reaction ~ Days + (Days | Subject)"),
    "dyestuff at the boundary": Published("lme4", "Dyestuff2", "Yield ~ 1 + (1 | Batch)"),
    "penicillin": Published("lme4", "Penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)"),
    "pastes": Published("lme4", "Pastes", "strength ~ 1 + (1 | batch/cask)"),
    "cake": Published("lme4", "cake", "angle ~ recipe * factor(temp) + (1 | recipe:replicate)"),
    "oats": Published("nlme", "Oats", "yield ~ nitro + Variety + (1 | Block/Variety)"),
    "pixels": Published("nlme", "Pixel", "pixel ~ day + I(day^2) + (day | Dog) + (1 | Dog:Side)"),
    "machines": Published("nlme", "Machines", "score ~ Machine + (0 + Machine | Worker)"),
    "cows' protein": Published("nlme", "Milk", "protein ~ Diet + Time + I(Time^2) + (Time + I(Time^2) | Cow)"),
    "jaws, a variance for each sex": Published(
        "nlme",
        "Orthodont",
        "distance ~ Sex * age + (age | Subject)",
        options={"rcov": "idh(Sex):units"},
        glmmtmb_only="dispformula = ~ Sex, REML = TRUE",
    ),
    "boys' heights": Published(
        "mlmRev", "Oxboys", "height ~ age + I(age^2) + I(age^3) + I(age^4) + (age + I(age^2) | Subject)"
    ),
    "London exams": Published("mlmRev", "Exam", "normexam ~ standLRT + sex + schgend + (standLRT | school)"),
    "high school and beyond": Published("mlmRev", "Hsb82", "mAch ~ meanses * cses + sector * cses + (cses | school)"),
    "Scottish schools": Published("mlmRev", "ScotsSec", "attain ~ verbal * sex + (1 | primary) + (1 | second)"),
    "growth in mathematics": Published("mlmRev", "egsingle", "math ~ year + (year | childid) + (year | schoolid)"),
    "A-level chemistry": Published("mlmRev", "Chem97", "score ~ gcsecnt + (gcsecnt | school) + (1 | lea)"),
    "class sizes": Published(
        "mlmRev", "star", "math ~ factor(gr) + sx * eth + cltype + (yrs | id) + (1 | tch) + (yrs | sch)"
    ),
    "pleuropneumonia": _plain(
        "lme4", "cbpp", "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", "binomial"
    ),
    "contraception": _plain(
        "mlmRev", "Contraception", "use ~ age + I(age^2) + urban + factor(livch) + (urban | district)", "binomial"
    ),
    "immunisation": _plain(
        "mlmRev",
        "guImmun",
        "immun ~ kid2p + mom25p + factor(ord) + ethn + momEd + husEd + momWork + rural + pcInd81"
        " + (1 | mom) + (1 | comm)",
        "binomial",
    ),
    "social attitudes": _plain(
        "mlmRev",
        "Socatt",
        "cbind(numpos, 7 - numpos) ~ factor(year) + religion + (1 | respond) + (1 | district)",
        "binomial",
    ),
    "melanoma": _plain(
        "mlmRev", "Mmmec", "deaths ~ uvb + offset(log(expected)) + (1 | region) + (uvb | nation)", "poisson"
    ),
    "grouse ticks": _overdispersed(
        "lme4", "grouseticks", "TICKS ~ factor(YEAR) + cHEIGHT + (1 | BROOD) + (1 | LOCATION)", "poisson"
    ),
    "fruits": _overdispersed(
        "lme4",
        "Arabidopsis",
        "total.fruits ~ factor(nutrient) * amd + factor(rack) + status + (1 | popu) + (1 | gen)",
        "poisson",
    ),
    "seizures": Published(
        "glmmTMB",
        "epil2",
        "y ~ Base * trt + Age + Visit + (Visit | subject)",
        "negbinomial",
        glmmtmb_only="family = nbinom2",
    ),
    "salamanders": Published(
        "glmmTMB", "Salamanders", "count ~ spp * mined + (1 | site)", "negbinomial", glmmtmb_only="family = nbinom2"
    ),
    "salamanders, with extra zeros": Published(
        "glmmTMB",
        "Salamanders",
        "count ~ spp + mined + (1 | site)",
        "zinegbinomial",
        {"formula": "count ~ trait - 1 + trait:(spp + mined) + us(at.level(trait, 1)):site"},
        "ziformula = ~ spp + mined, family = nbinom2",
    ),
    "owls, with extra zeros": Published(
        "glmmTMB",
        "Owls",
        "SiblingNegotiation ~ FoodTreatment * SexParent + logBroodSize + (1 | Nest)",
        "zipoisson",
        {
            "formula": "SiblingNegotiation ~ trait - 1 + at.level(trait, 1):(FoodTreatment * SexParent + logBroodSize)",
            "random": "us(at.level(trait, 1)):Nest",
            **_NO_RESIDUAL,
        },
        "ziformula = ~ 1, family = poisson",
    ),
    "rats' weights": Published(
        "nlme",
        "BodyWeight",
        "weight ~ Time * factor(Diet) + (Time | Rat)",
        "gamma",
        glmmtmb_only='family = Gamma("log")',
    ),
}
