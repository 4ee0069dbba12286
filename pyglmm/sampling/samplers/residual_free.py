"""What the marginal and non-centred samplers cost for a model without residuals, such as a plain logistic one.

Which of the two is quicker turns on the data. The marginal sampler makes nearly independent draws if the likelihood of
each effect is near a Gaussian, and creeps if it is not, as where many groups have only zeros or only ones. So each
scheme has a hopeful cost from the model's structure, and a cost from what its pilot run has measured. The units are
those of `costs`, and the constants are rough fits to logistic and Poisson models. They misjudge a family that has a
dispersion, so they serve only where `costs.predictors_alone` holds.
"""

from pyglmm.latent.layout import Layout
from pyglmm.sampling.samplers import costs
from pyglmm.sampling.samplers.marginal.roughness import remainder_roughness
from pyglmm.sampling.samplers.marginal.sampler import MarginalSampler
from pyglmm.sampling.samplers.noncentred.sampler import NonCentredSampler
from pyglmm.sampling.targets.coordinates import Parameterisation

_DELAY = 11  # the iterations that a slight roughness adds to each effective draw, for each unit of it
_CLOSE_CALL = 0.2, 4.0  # the roughnesses between which either scheme may be the quicker
_USUAL_STEPS = 6  # of a non-centred trajectory where that scheme does well
_NONCENTRED_EFFICIENCY = 0.15


def marginal(layout: Layout, solve: float, roughness: float = 0.0) -> float:
    """The cost of a fit by the marginal sampler. Without the remainder's `roughness` it is a lower bound."""
    dimension = Parameterisation.of(layout).dimension
    iteration = 5000 + 1.5 * solve + 30 * len(layout.records)
    per_draw = (1 + dimension / 5) * (1 + (dimension / 16) ** 4) + _DELAY * roughness * max(roughness, 1)
    return costs.total(iteration, 1 / per_draw, min(500 + 75 * dimension, 3000), (dimension + 40) * dimension * solve)


def measured_marginal(sampler: MarginalSampler) -> float:
    roughness = remainder_roughness(sampler)
    if _CLOSE_CALL[0] < roughness < _CLOSE_CALL[1]:  # a remainder has heavy tails, which a few draws usually miss
        roughness = remainder_roughness(sampler, draws=128)
    return marginal(sampler.layout, sampler.gaussian.analysis.cost, roughness)


def noncentred(layout: Layout, steps: float = _USUAL_STEPS) -> float:
    """The cost of a fit by the non-centred sampler. Without the `steps` of a trajectory it is a hopeful guess."""
    gradient = costs.noncentred_gradient(layout) / 2  # there are no residuals to transform
    return costs.total((steps + 2) * gradient, _NONCENTRED_EFFICIENCY, 200)


def measured_noncentred(sampler: NonCentredSampler) -> float:
    (tuning,) = sampler.pilot.tunings
    return noncentred(sampler.layout, tuning.duration / tuning.step_size)
