"""The kernels that most fits come to only after their set-up and pilot run, and that can be compiled meanwhile."""

from pyglmm.compiled.ahead import compile_as_annotated
from pyglmm.sampling.run import chain
from pyglmm.sampling.samplers.marginal.proposals import mixture, short_chain, surrogate
from pyglmm.sampling.steps.generic import metropolis
from pyglmm.sampling.steps.reported import deviance


def compile_later_kernels() -> None:
    """Compile the loop and the proposals, in the order in which the marginal sampler will ask for them."""
    compile_as_annotated([short_chain._propose, mixture._draw, mixture._log_outcome, metropolis._attempt])
    compile_as_annotated([deviance._of_observed])
    compile_as_annotated([chain._iterate, surrogate._describe_all], from_python=True)
