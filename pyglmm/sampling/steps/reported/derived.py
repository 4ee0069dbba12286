"""Values that are linear in what is sampled, as under a singular relationship matrix or a centred covariate."""

from pyglmm.compiled import Call, Struct, Vector, kernel
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State
from pyglmm.linalg.sparse import Sparse, add_product
from pyglmm.sampling.steps.base import Step


class _Derived(Struct):
    loadings: Sparse
    unknowns: Vector
    effects: Vector


def derived_effects(state: State, layout: Layout) -> list[Step]:
    model, reported = layout.model, state.values[layout.reported]
    steps = []
    for component, place in model.effect_slices.items():
        if component.loadings is not None:
            effects = reported[model.reported_slices[component]]
            step = _Derived(loadings=Sparse.of(component.loadings), unknowns=reported[place], effects=effects)
            steps.append(Step(Call.of(_derive, step)))
    for component, place in model.derived_matrix_slices.items():
        sampled, loadings = state.covariances[model.matrix_slices[component]], Sparse.of(component.matrix_loadings())
        step = _Derived(loadings=loadings, unknowns=sampled, effects=state.covariances[place])
        steps.append(Step(Call.of(_derive, step)))
    return steps


@kernel
def _derive(step: _Derived) -> None:
    step.effects[:] = 0.0
    add_product(step.loadings, step.unknowns, step.effects)
