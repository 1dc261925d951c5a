"""A numba type for one number of each of `WIDTH` subjects, held in vector registers.

A kernel is then written as if for one subject. Each operation is one LLVM vector instruction, so
nothing depends on whether a compiler finds the loop worth vectorising. A float that meets `Lanes`
stands for the same value in all of them.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import (
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

intrinsic: Any = extending.intrinsic  # whose functions are called without their first argument

WIDTH = 16
Lanes = Any  # in annotations: that type, or an array of it

_DOUBLES, _WORDS, _FLAGS = (
    ir.VectorType(kind, WIDTH) for kind in (ir.DoubleType(), ir.IntType(64), ir.IntType(1))
)
_POINTER = types.CPointer(types.float64)
_FUSE = ("contract",)  # a product with a sum, but no other change in the order of operations


class _Lanes(types.Type):
    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Number) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, types.Number) else None


class _Mask(types.Type):
    """The result of a comparison."""


_LANES, _MASK = _Lanes("Lanes"), _Mask("Mask")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))
register_model(_Mask)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLAGS))


@lower_cast(types.Number, _Lanes)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    value = context.cast(builder, value, source, types.float64)
    first = builder.insert_element(_DOUBLES(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _define(function: Any, given: tuple[Any, ...], result: Any, emit: Callable[..., Any]) -> None:
    """Let kernels call a `function`, whose instructions are `emit(builder, *arguments)`."""

    def typer(*found: Any) -> Any:
        pairs = zip(found, given, strict=True)
        suits = all(a == b or (b == _LANES and isinstance(a, types.Number)) for a, b in pairs)
        return result(*given) if suits and given[0] in found else None

    typers = lambda a: typer(a), lambda a, b: typer(a, b), lambda a, b, c: typer(a, b, c)
    type_callable(function)(lambda _: typers[len(given) - 1])
    lower_builtin(function, *given)(lambda _, builder, __, values: emit(builder, *values))


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=_FUSE)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(sign, a, b)


def _bound(sign: str) -> Callable[..., Any]:
    """`max` or `min`, which is NaN if the first argument is."""
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, b, a), b, a)


def _of_llvm(name: str) -> Callable[..., Any]:
    return lambda builder, a: _call(builder, f"llvm.{name}.v{WIDTH}f64", _DOUBLES, a)


def _on_bits(name: str) -> Callable[..., Any]:
    """Shift by the 52 bits of a float's fraction."""
    return lambda builder, a: builder.bitcast(
        getattr(builder, name)(builder.bitcast(a, _WORDS), _WORDS([52] * WIDTH)), _DOUBLES
    )


def _bitwise_or(builder: Any, a: Any, b: Any) -> Any:
    words = builder.or_(builder.bitcast(a, _WORDS), builder.bitcast(b, _WORDS))
    return builder.bitcast(words, _DOUBLES)


def _any(builder: Any, mask: Any) -> Any:
    return _call(builder, f"llvm.vector.reduce.or.v{WIDTH}i1", ir.IntType(1), mask)


def _sum(builder: Any, lanes: Any) -> Any:
    """In halves, and so in the same order on every processor."""
    while (size := lanes.type.count // 2) >= 1:
        places = ir.VectorType(ir.IntType(32), size)
        halves = (places(list(range(start, start + size))) for start in (0, size))
        lanes = builder.fadd(*[builder.shuffle_vector(lanes, lanes, half) for half in halves])
    return builder.extract_element(lanes, ir.IntType(32)(0))


def summed(lanes: Lanes) -> Any:
    """The float that is the sum of the lanes."""


def where(mask: Lanes, chosen: Lanes, otherwise: Lanes) -> Lanes:
    """As `np.where`, in kernels alone."""


def bits_up(value: Lanes) -> Lanes:
    """The float whose sign and exponent are the last 12 bits of `value`."""


def bits_down(value: Lanes) -> Lanes:
    """The float whose last 12 bits are the sign and exponent of `value`."""


_ONE, _TWO = (_LANES,), (_LANES, _LANES)
for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), _TWO, _LANES, _arithmetic(_instruction))
for _name, _sign in {"lt": "<", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), _TWO, _MASK, _comparison(_sign))
for _function, _name in {abs: "fabs", np.sqrt: "sqrt", np.ceil: "ceil"}.items():
    _define(_function, _ONE, _LANES, _of_llvm(_name))
_define(operator.neg, _ONE, _LANES, lambda builder, a: builder.fneg(a))
_define(max, _TWO, _LANES, _bound(">"))
_define(min, _TWO, _LANES, _bound("<"))
_define(operator.or_, _TWO, _LANES, _bitwise_or)
_define(bits_up, _ONE, _LANES, _on_bits("shl"))
_define(bits_down, _ONE, _LANES, _on_bits("lshr"))
_define(where, (_MASK, *_TWO), _LANES, lambda builder, *values: builder.select(*values))
_define(operator.and_, (_MASK, _MASK), _MASK, lambda builder, a, b: builder.and_(a, b))
_define(operator.invert, (_MASK,), _MASK, lambda builder, a: builder.not_(a))
_define(summed, _ONE, types.float64, _sum)
_define(any, (_MASK,), types.boolean, _any)


@intrinsic
def as_lanes(context: Any, values: Any) -> Any:
    """View a C-contiguous array (..., WIDTH) as (...) of `Lanes`."""
    kind = types.Array(_LANES, values.ndim - 1, "C", aligned=False)

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        source = context.make_array(values)(context, builder, given[0])
        view = context.make_array(kind)(context, builder)
        shape, strides = (cgutils.unpack_tuple(builder, s) for s in (source.shape, source.strides))
        data, size = builder.bitcast(source.data, view.data.type), source.itemsize.type(8 * WIDTH)
        layout = {"shape": shape[:-1], "strides": strides[:-1], "itemsize": size}
        context.populate_array(view, data=data, meminfo=source.meminfo, **layout)
        context.nrt.incref(builder, kind, view._getvalue())
        return view._getvalue()

    return kind(values), emit


@intrinsic
def numbers(context: Any, values: Any) -> Any:
    """A pointer to the numbers of a C-contiguous array, which must outlive it."""
    kind = _POINTER if values.dtype == _LANES else types.CPointer(values.dtype)

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        data = context.make_array(values)(context, builder, given[0]).data
        return builder.bitcast(data, context.get_value_type(kind))

    return kind(values), emit


def _address(builder: Any, pointer: Any, place: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [place]), _DOUBLES.as_pointer())


@intrinsic
def load(context: Any, pointer: Any, place: Any) -> Any:
    """`WIDTH` of some `numbers`, from a `place` on."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.load(_address(builder, *given), align=8)

    return _LANES(_POINTER, types.intp), emit


@intrinsic
def store(context: Any, pointer: Any, place: Any, lanes: Any) -> Any:
    """The reverse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        builder.store(given[2], _address(builder, *given[:2]), align=8)

    return types.void(_POINTER, types.intp, _LANES), emit


@intrinsic
def prefetch(context: Any, pointer: Any, place: Any) -> Any:
    """Ask for some `numbers` to be brought to the cache. The place may lie beyond them."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        address, word = builder.gep(given[0], [given[1]]), ir.IntType(32)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, word(0), word(3), word(1))

    return types.void(_POINTER, types.intp), emit


@intrinsic
def keep_out_of_line(context: Any) -> Any:
    """Have the calling function compiled once, and not again wherever it is used."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        builder.function.attributes.add("noinline")

    return types.void(), emit
