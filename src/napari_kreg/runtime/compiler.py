"""numba's compiler, less the work that it would do twice. This builds on numba's private names.

numba optimises a function alone, then in its module to prune reference counts, which ours do not
have, and then again in full. It does all that to a helper too, and makes machine code of it,
although only the copies inside its callers ever run.
"""

import gc
from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
from numba.core.compiler import Compiler

# Were one of these renamed, numba would go round the classes below, and could run missing code.
for _name in ("_optimize_functions", "_optimize_final_module", "_get_module_for_linking"):
    getattr(JITCodeLibrary, _name)
_passes = JITCPUCodegen._module_pass_manager


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)

    def _optimize_final_module(self) -> None:
        # Our loops are in vectors already, and run no faster at a higher level.
        found = _passes(self.codegen, opt=1, loop_vectorize=False, slp_vectorize=False)
        manager, *builder = found if isinstance(found, tuple) else (found,)  # by numba's version
        manager.run(self._final_module, *builder)


class _HelperLibrary(_Library):
    def _optimize_final_module(self) -> None:
        self._for_callers = self._final_module.clone()
        for module, linkage in (
            (self._for_callers, Linkage.linkonce_odr),
            (self._final_module, Linkage.available_externally),  # which yields no machine code
        ):
            for function in module.functions:
                if not function.is_declaration and function.linkage == Linkage.external:
                    function.linkage = linkage

    def _get_module_for_linking(self) -> Any:
        self._ensure_finalized()
        return self._for_callers


class QuickCompiler(Compiler):
    library: type = _Library

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        collecting = gc.isenabled()
        gc.disable()  # compiling makes millions of objects, and little garbage
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class HelperCompiler(QuickCompiler):
    library = _HelperLibrary
