"""Machine code that any thread can call without Python: `loop(start, stop, words)`.

`words` is a `bytes` that holds the arguments, 64 bits each. It and any arrays in it are passed as
their `id`, the address of the object, so the caller must keep them alive.
"""

import ctypes
import struct
from collections.abc import Callable
from functools import cache
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import binding, ir
from numba import typeof, types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock

from napari_kreg.runtime.jit import wait_until_compiled
from napari_kreg.runtime.simd import processor
from napari_kreg.runtime.warning import warn_once

WORD = ir.IntType(64)
_DATA, _SHAPE, _STRIDES = 0, 2, 3  # fields of NumPy's C structure, which its ABI fixes


class Loop:
    """Write its body with `builder`, then `finish` it."""

    def __init__(self) -> None:
        kind = ir.FunctionType(ir.VoidType(), [WORD] * 3)
        self._function = ir.Function(ir.Module(), kind, "loop")
        self.builder = ir.IRBuilder(self._function.append_basic_block())
        self.start, self.stop, self._words = self._function.args
        self._read = bytes.__basicsize__ - 1  # past the object's header

    def next_word(self) -> Any:
        place, self._read = self.builder.add(self._words, WORD(self._read)), self._read + 8
        return self.builder.load(self.builder.inttoptr(place, WORD.as_pointer()))

    def field(self, array: Any, kind: Any, number: int = _DATA) -> Any:
        """A pointer to the values of the array in this word, or to its shape or strides."""
        place = self.builder.add(array, WORD(object.__basicsize__ + 8 * number))
        return self.builder.load(self.builder.inttoptr(place, kind.as_pointer().as_pointer()))

    def finish(self, speed: int) -> "Loop":
        """`speed` is LLVM's level of optimisation."""
        self.builder.ret_void()
        with global_compiler_lock:  # LLVM's context is shared with numba
            binding.initialize_native_target()
            binding.initialize_native_asmprinter()
            target = binding.Target.from_triple(binding.get_process_triple())
            machine = target.create_target_machine(*processor(), opt=speed, jit=True)
            module = binding.parse_assembly(str(self._function.module))
            self._engine = binding.create_mcjit_compiler(module, machine)  # which owns the code
            self.address: int = self._engine.get_function_address("loop")
        self.call = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3)(self.address)
        return self


def built(build: Callable[..., Loop], *args: Any) -> Loop | None:
    """None, with a warning, if `build` fails. A changed library can raise anything."""
    try:
        return build(*args)
    except Exception:
        versions = f"numba {numba.__version__} and llvmlite {llvmlite.__version__}"
        warn_once(f"is slower, and may use only one core, with {versions}")
        return None


_entries: dict[Any, tuple[Loop | None, struct.Struct]] = {}


def entry(function: Any, args: tuple[Any, ...]) -> tuple[Loop | None, bytes]:
    """The loop that calls a compiled `function(start, stop, *args)`, and its words.

    There is none if numba or llvmlite no longer has the names that this needs.
    """
    kinds, words = [function], []
    for value in args:
        if isinstance(value, np.ndarray):
            kinds += value.dtype, value.ndim, value.flags.num
            words.append(id(value))
        elif isinstance(value, tuple):
            kinds += map(type, value)
            words += value
        else:
            kinds.append(type(value))
            words.append(bool(value) if isinstance(value, np.bool_) else value)
    if (key := tuple(kinds)) not in _entries:
        layout = "".join("d" if isinstance(word, float | np.floating) else "q" for word in words)
        loop = wait_until_compiled(built, _calling, function, tuple(map(typeof, args)))
        _entries[key] = loop, struct.Struct(layout)
    loop, packing = _entries[key]
    return loop, packing.pack(*words)


@cache
def _calling(function: Any, of_arguments: tuple[Any, ...]) -> Loop:
    kinds = (types.intp, types.intp, *of_arguments)
    function.compile(kinds)
    found, loop = function.overloads[kinds], Loop()
    context, builder = found.target_context, loop.builder

    def argument(kind: Any) -> Any:
        if (parts := getattr(kind, "types", None)) is not None:
            return context.make_tuple(builder, kind, [argument(part) for part in parts])
        word, narrow = loop.next_word(), context.get_value_type(kind)
        if isinstance(kind, types.Float):
            return builder.fptrunc(builder.bitcast(word, ir.DoubleType()), narrow)
        if not isinstance(kind, types.Array):
            return builder.trunc(word, narrow)
        array, item = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
        shape, strides = (
            [builder.load(cgutils.gep(builder, at, axis)) for axis in range(kind.ndim)]
            for at in (loop.field(word, WORD, _SHAPE), loop.field(word, WORD, _STRIDES))
        )
        context.populate_array(
            array, data=loop.field(word, item), shape=shape, strides=strides,
            itemsize=context.get_abi_sizeof(item), meminfo=None,
        )  # fmt: skip
        return array._getvalue()

    with global_compiler_lock:
        values = [loop.start, loop.stop, *map(argument, of_arguments)]
        convention, result = context.call_conv, found.signature.return_type
        address = found.library.get_pointer_to_function(found.fndesc.llvm_func_name)
        pointer = convention.get_function_type(result, kinds).as_pointer()
        convention.call_function(
            builder, builder.inttoptr(WORD(address), pointer), result, kinds, values
        )
    return loop.finish(0)
