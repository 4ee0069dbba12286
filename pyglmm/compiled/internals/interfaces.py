"""The private methods of numba that pyglmm depends on.

If numba renamed a method that is overridden here, it would not call the override, and nothing else would say so.
Kernels could then round differently, leak memory or be read from the wrong file.
"""

import pkgutil

import numba

VERSIONS = ">=0.65,<0.69"  # as in pyproject.toml

OVERRIDDEN = {
    "numba.core.caching:NullCache": ("load_overload", "save_overload"),
    "numba.core.codegen:JITCodeLibrary": ("add_linking_library", "_optimize_functions", "_optimize_final_module"),
    "numba.core.compiler:CompilerBase": ("define_pipelines",),
    "numba.core.event:Listener": ("on_start", "on_end"),
    "numba.core.lowering:Lower": ("lower_binop", "lower_getitem", "lower_setitem", "lower_normal_function"),
    "numba.core.registry:CPUDispatcher": ("get_call_template", "compile", "add_overload"),
    "numba.core.typed_passes:BaseNativeLowering": ("lowering_class",),
    "numba.core.typing.templates:AttributeTemplate": ("generic_resolve",),
}
CALLED = {
    "numba.core.caching:_CacheLocator": ("get_suitable_cache_subpath",),
    "numba.core.codegen:JITCodeLibrary": ("_get_module_for_linking", "enable_object_caching"),
    "numba.core.codegen:JITCPUCodegen": ("_pass_builder", "magic_tuple"),
    "numba.core.compiler:CompileResult": ("_rebuild", "_reduce"),
    "numba.core.compiler:DefaultPassBuilder": ("define_nopython_pipeline",),
}


def check_numba() -> None:
    """Refuse a version of numba that lacks any of these methods."""
    for owner, methods in (*OVERRIDDEN.items(), *CALLED.items()):
        for method in methods:
            try:
                pkgutil.resolve_name(f"{owner}.{method}")
            except (ImportError, AttributeError):
                raise ImportError(
                    f"pyglmm needs {owner.replace(':', '.')}.{method}, which numba {numba.__version__} lacks. Install "
                    f"a version that works, with pip install 'numba{VERSIONS}', or upgrade pyglmm."
                ) from None
