"""How numba's LLVM code for a kernel becomes machine code.

Left to itself, numba optimises every function and turns it into machine code, and then does both
again inside each caller. Here a subroutine stays unoptimised LLVM code. A kernel is linked with all
its subroutines, and the whole is optimised once.

This rests on numba's internals: test it when raising numba's version.
"""

from typing import Any, Self

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# As in a C compiler's -O2. Level 3 makes the kernels no faster.
_OPTIMISATION_LEVEL = 2


class _SubroutineLibrary(JITCodeLibrary):
    """The LLVM code of a function that only kernels call. It has no machine code of its own."""

    def _optimize_functions(self, module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> Self:
        """numba asks this object to `set_env`, and for nothing else."""
        return self

    def set_env(self, name: str, environment: object) -> None:
        """Do nothing. numba would store the address of Python objects in the machine code."""


class _KernelLibrary(JITCodeLibrary):
    """The code of a function that Python calls, with that of its subroutines."""

    def add_ir_module(self, module: Any) -> None:
        # The wrapper unpacks the Python arguments. It is long, and runs only once for a batch.
        if module.name == "wrapper":
            for function in module.functions:
                if not function.is_declaration:
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        """Inline, unroll the loops of known length, and then optimise without more unrolling.

        LLVM would also unroll the loops of unknown length. With vectors of 32 lanes, that doubles
        the time to generate machine code, and the code is no faster.
        """
        module = self._final_module
        for function in module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:  # a subroutine
                function.linkage = llvm.Linkage.internal

        # Level 0 only inlines the functions that are marked `inline`.
        builder = self._pass_builder(level=0, unroll=False)
        builder.getModulePassManager().run(module, builder)

        for function in module.functions:
            if not function.is_declaration and not function.name.startswith("_ZN7cpython"):
                builder = self._pass_builder(_OPTIMISATION_LEVEL, unroll=True)
                passes = builder.getFunctionPassManager()
                passes.add_refprune_pass()  # removes needless counting of references to arrays
                passes.run(function, builder)

        builder = self._pass_builder(_OPTIMISATION_LEVEL, unroll=False)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(module, builder)

    def _pass_builder(self, level: int, unroll: bool) -> Any:
        options = llvm.create_pipeline_tuning_options(speed_level=level)
        options.loop_unrolling = options.loop_interleaving = unroll
        options.loop_vectorization = True
        options.slp_vectorization = False
        return llvm.create_pass_builder(self._codegen._tm, options)


class _CompilerWithLibrary(Compiler):
    """numba's usual compiler, which puts its LLVM code into another class of library."""

    library_class: type[JITCodeLibrary]

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = self.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


class KernelCompiler(_CompilerWithLibrary):
    library_class = _KernelLibrary


class SubroutineCompiler(_CompilerWithLibrary):
    library_class = _SubroutineLibrary
