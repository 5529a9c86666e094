"""A named tuple of many arrays that kernels pass around as one address.

Numba passes a tuple as all of its members' words, and counts references to each array in it. For
a workspace that is hundreds of words at every call, which are slow both to compile and to run.
"""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn, TypeVar, cast

import numba
import numpy as np
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from pino_core.support.arrays import Integers
from pino_core.support.jit import bound_to, intrinsic, tight_kernel

Contents = TypeVar("Contents", bound=tuple[Any, ...])


def box(contents: Contents) -> Contents:
    """Stands for `contents` in Python and in kernels, which may read its fields by name.

    A kernel only borrows the arrays, so it must not return one.
    """
    key = _type_key(contents)
    if key not in _KNOWN:
        _KNOWN[key] = _Layout.of(contents)
    kind, num_words, store = _KNOWN[key]
    words = np.zeros(num_words, np.int64)
    store(words, contents)
    made = _Box(words.ctypes.data)
    vars(made).update(cast(Any, contents)._asdict(), _words=words, _kind=kind)
    return cast(Contents, made)


class BoxType(numba.types.Type):  # type: ignore[misc]
    def __init__(self, contents: Any) -> None:
        self.contents = contents
        # Symbols hold this name, and the tuple's own runs to kilobytes.
        digest = hashlib.sha256(str(contents).encode()).hexdigest()[:16]
        super().__init__(f"Box({contents.instance_class.__name__}, {digest})")

    @property
    def key(self) -> Any:
        return self.contents


class _Box(int):
    """The address of the tuple's words. It keeps those and the arrays alive."""

    def __reduce__(self) -> NoReturn:
        raise TypeError("a box cannot be copied, since it holds addresses")


class _Layout(NamedTuple):
    """It takes milliseconds to work out, and an update may have to make a workspace."""

    kind: BoxType
    num_words: int
    store: Callable[[Integers, Any], None]

    @staticmethod
    def of(contents: Any) -> "_Layout":
        kind, target = numba.typeof(contents), numba.core.registry.cpu_target.target_context
        store = bound_to(_store, np.empty(0, np.int64), contents)
        size = target.get_abi_sizeof(target.get_value_type(kind))
        return _Layout(BoxType(kind), size // 8 + 1, store)


_KNOWN: dict[object, _Layout] = {}


def _type_key(value: Any) -> object:
    """Equal only for values that Numba gives the same type."""
    if isinstance(value, tuple):
        return type(value), *map(_type_key, value)
    if isinstance(value, np.ndarray | np.generic):
        return type(value), value.dtype, value.ndim, value.flags.num
    return id(vars(value)["_kind"]) if isinstance(value, _Box) else type(value)


register_model(BoxType)(models.OpaqueModel)
typeof_impl.register(_Box)(lambda boxed, _context: boxed._kind)


@unbox(BoxType)  # type: ignore[untyped-decorator]
def _unbox(_kind: BoxType, address: Any, call: Any) -> Any:
    return NativeValue(call.pyapi.long_as_voidptr(address))


@intrinsic
def _write(_typing: Any, words: Any, contents: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        data = context.make_array(words)(context, builder, args[0]).data
        builder.store(args[1], builder.bitcast(data, args[1].type.as_pointer()))
        return context.get_dummy_value()

    return numba.types.none(words, contents), emit


@tight_kernel
def _store(words: Integers, contents: Any) -> None:
    """Arrays enter a tight kernel with no reference counts, so the stored ones have none."""
    _write(words, contents)


@infer_getattr
class _FieldTypes(AttributeTemplate):  # type: ignore[misc]
    key = BoxType

    def generic_resolve(self, kind: BoxType, name: str) -> Any:
        return dict(zip(kind.contents.fields, kind.contents, strict=True)).get(name)


@lower_getattr_generic(BoxType)  # type: ignore[untyped-decorator]
def _load_field(context: Any, builder: Any, kind: BoxType, address: Any, name: str) -> Any:
    whole = builder.bitcast(address, context.get_value_type(kind.contents).as_pointer())
    place = kind.contents.fields.index(name)
    return builder.load(numba.core.cgutils.gep_inbounds(builder, whole, 0, place))
