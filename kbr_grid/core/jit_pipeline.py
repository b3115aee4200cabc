"""A shorter route through numba for loops that allocate nothing. It changes the time to compile, and no result.

numba's default pipeline takes about 2.5 times as long on our kernels, for four reasons that are removed here:

- It optimises each helper and generates its machine code, and repeats both in every caller. Here a helper stays
  unoptimised until a kernel that Python calls links it in.
- It resolves every `+` and every array index anew, against all of NumPy's overloads. Here signatures are remembered,
  and indexing with integers is emitted directly.
- It keeps every variable on the stack, and LLVM takes long to undo that for a tuple of many arrays. Here arguments and
  other variables that are set once, before any branch, stay in registers.
- LLVM vectorises and unrolls every loop. Ours are vectorised by hand (`simd`), or run over two or three columns.

This file subclasses internals of numba. If a version of numba differs, the default pipeline takes over.
"""

from __future__ import annotations

import gc
import operator
from collections import Counter
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
from numba import types
from numba.core import ir, typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.lowering import Lower

from kbr_grid.core.simd import Lanes

NAME = "kbr-grid"
"""The name of this pipeline in a compiled function's metadata."""
_OPTIMISATION_LEVEL = 1
"""LLVM compiles sooner at this level than at level 2, and the kernels run as fast."""
_SCALARS = (types.Number, types.Boolean)
_signatures: dict[Any, Any] = {}


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Skip the passes over single functions, which the pass over the whole kernel repeats."""
        module.data_layout = self._codegen._data_layout


class _HelperLibrary(_Library):
    """The LLVM code of a helper, which is only ever linked into its callers."""

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _KernelLibrary(_Library):
    """The code of a kernel, of its helpers, and of the wrapper that unpacks its Python arguments."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration:
                function.attributes.add("noinline")  # The wrapper would otherwise hold a second copy of the kernel.
                if module.name == "wrapper":
                    function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = "internal"  # LLVM may then drop a helper's unused arguments.
        options = llvm.create_pipeline_tuning_options(speed_level=_OPTIMISATION_LEVEL)
        options.loop_vectorization = options.loop_interleaving = options.slp_vectorization = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _MemoisedTyping:
    """A typing context that remembers the signatures of operators and of built-in functions."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or isinstance(function, types.Dispatcher | types.RecursiveCall):
            return self._context.resolve_function_type(function, arguments, keywords)
        key = function, tuple(arguments)
        if _signatures.get(key) is None:
            _signatures[key] = self._context.resolve_function_type(function, arguments, keywords)
        return _signatures[key]

    def resolve_setitem(self, *arguments: Any) -> Any:
        key = operator.setitem, arguments
        if _signatures.get(key) is None:
            _signatures[key] = self._context.resolve_setitem(*arguments)
        return _signatures[key]


class _DirectLower(Lower):
    """Emits LLVM code for arithmetic and for array elements directly, and leaves all else to numba."""

    def init(self) -> None:
        super().init()
        # Loops of a constant length are still unrolled. LLVM requires a loop's properties to start with themselves.
        option = self.module.add_metadata(["llvm.loop.unroll.runtime.disable"])
        self._loop_properties = self.module.add_metadata([option])
        self._loop_properties.operands = (self._loop_properties, option)
        assigned = Counter(one.target.name for block in self.blocks.values() for one in block.find_insts(ir.Assign))
        at_entry = (one.target.name for one in self.blocks[self.firstblk].find_insts(ir.Assign))
        self._constants = dict.fromkeys(name for name in at_entry if assigned[name] == 1)

    def storevar(self, value: Any, name: str, *others: Any, **options: Any) -> None:
        if name in self._constants:
            self._constants[name] = value
        else:
            super().storevar(value, name, *others, **options)

    def loadvar(self, name: str) -> Any:
        return self._constants[name] if name in self._constants else super().loadvar(name)

    def lower_block(self, block: Any) -> None:
        for statement in block.body:
            self.loc = statement.loc
            if isinstance(statement, ir.Assign):
                name = statement.target.name
                self.storevar(self.lower_assign(self.typeof(name), statement), name)
            elif not isinstance(statement, ir.Del):  # Nothing is counted by reference, so nothing is to be freed.
                self.lower_inst(statement)
        if isinstance(block.terminator, ir.Jump | ir.Branch):
            self.builder.block.terminator.set_metadata("llvm.loop", self._loop_properties)

    def lower_binop(self, result_type: Any, expression: Any, operation: Any) -> Any:
        signature = self.fndesc.calltypes[expression]
        is_power = operation in (operator.pow, operator.ipow)  # numba turns a constant power into products.
        if is_power or not all(isinstance(kind, (*_SCALARS, Lanes)) for kind in signature.args):
            return super().lower_binop(result_type, expression, operation)
        operands = list(map(self._cast_var, (expression.lhs, expression.rhs), signature.args))
        result = self.context.get_function(operation, signature)(self.builder, operands)
        return self.context.cast(self.builder, result, signature.return_type, result_type)

    def _element_pointer(self, array: Any, index: Any) -> Any:
        """Return the address of one number in a C-contiguous array, or None for any other kind of indexing."""
        array_type, index_type = self.typeof(array.name), self.typeof(index.name)
        is_tuple = isinstance(index_type, types.BaseTuple)
        axis_types = list(index_type) if is_tuple else [index_type]
        if not (
            isinstance(array_type, types.Array)
            and (array_type.layout, array_type.aligned, array_type.ndim) == ("C", True, len(axis_types))
            and isinstance(array_type.dtype, _SCALARS)
            and all(isinstance(kind, types.Integer) for kind in axis_types)
        ):
            return None
        builder, model = self.builder, self.context.data_model_manager[array_type]
        fields, indices = self.loadvar(array.name), self.loadvar(index.name)
        flat = None
        for axis, kind in enumerate(axis_types):
            length = builder.extract_value(fields, [model.get_field_position("shape"), axis])
            at = self.context.cast(
                builder, builder.extract_value(indices, axis) if is_tuple else indices, kind, types.intp
            )
            if kind.signed:
                at = builder.select(builder.icmp_signed("<", at, at.type(0)), builder.add(at, length), at)
            flat = at if flat is None else builder.add(builder.mul(flat, length), at)
        return builder.gep(model.get(builder, fields, "data"), [flat], inbounds=True)

    def lower_getitem(self, result_type: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if (pointer := self._element_pointer(array, index)) is None:
            return super().lower_getitem(result_type, expression, array, index, signature)
        dtype = self.typeof(array.name).dtype
        return self.context.cast(
            self.builder, self.context.unpack_value(self.builder, dtype, pointer), dtype, result_type
        )

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> None:
        if (pointer := self._element_pointer(array, index)) is None:
            super().lower_setitem(array, index, value, signature)
        else:
            dtype = self.typeof(array.name).dtype
            self.context.pack_value(self.builder, dtype, self._cast_var(value, dtype), pointer)


@register_pass(mutates_CFG=True, analysis_only=False)
class _DirectLowering(typed_passes.NativeLowering):
    _name = "kbr_grid_lowering"
    lowering_class = _DirectLower


_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.GenericRewrites,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.AnnotateTypes,
    _DirectLowering,
    typed_passes.NoPythonBackend,
)
"""The default passes, less those for closures, array expressions and reference counts."""


class _ShortCompiler(Compiler):
    def define_pipelines(self) -> list[PassManager]:
        state = self.state
        state.typingctx = _MemoisedTyping(state.typingctx)
        library = _HelperLibrary if state.flags.no_cpython_wrapper else _KernelLibrary
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        manager = PassManager(NAME)
        for compiler_pass in _PASSES:
            manager.add_pass(compiler_pass)
        manager.finalize()
        return [manager]


class KernelCompiler(Compiler):
    """The `pipeline_class` of our loops: the short pipeline, or the default one if that fails."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._arguments = arguments

    def compile_extra(self, function: Any) -> Any:
        collecting = gc.isenabled()
        gc.disable()  # The compiler makes millions of objects, and collecting among them takes a tenth of its time.
        try:
            return _ShortCompiler(*self._arguments).compile_extra(function)
        except Exception:  # A fault in the loop itself is raised again here, with numba's usual message.
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()
