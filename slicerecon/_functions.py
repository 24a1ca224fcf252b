"""A user's own function as a setting: its name, its fingerprint, and its way to the workers."""

import contextlib
import dis
import functools
import hashlib
import importlib.util
import re
import sys
import sysconfig
import threading
import types
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from ._errors import SliceReconError, describe

_REGISTERING = threading.Lock()
_LOADS = ("LOAD_GLOBAL", "LOAD_NAME")
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


class UserFunction:
    """A user's function as a setting. Whatever it raises becomes an error that names it.

    Two are equal if they have one name and one fingerprint.
    """

    def __init__(self, setting: str, function: Callable[..., Any] | bytes, name: str = "") -> None:
        """`function` is pickled where it comes from another process."""
        self.setting, self._function = setting, function
        self.name = name or _name_of(function)

    def __call__(self, *arguments: Any) -> Any:
        with self.blamed():
            if isinstance(self._function, bytes):
                self._function = _unpickled(self._function)
            return self._function(*arguments)

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """Reports any error in the block as this function's."""
        try:
            yield
        except MemoryError:
            raise
        except (Exception, SystemExit) as error:
            raise SliceReconError(f"{self.title} raised {describe(error)}") from error

    @property
    def title(self) -> str:
        return f"the {self.setting} function {self.name}"

    def renamed(self, name: str) -> "UserFunction":
        return UserFunction(self.setting, self._function, name)

    def refresh(self) -> None:
        """Forgets the fingerprint and the pickle, since the globals may have changed."""
        if not isinstance(self._function, bytes):
            vars(self).pop("fingerprint", None)
            vars(self).pop("pickled", None)

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash of its code and of the values that it uses, which a new Python gives again."""
        digest = hashlib.sha256()
        try:
            for part in _parts(self._function, {}):
                digest.update(part)
        except Exception as error:
            raise self._unsendable(error) from error
        return digest.hexdigest()[:16]

    @functools.cached_property
    def pickled(self) -> bytes:
        if isinstance(self._function, bytes):
            return self._function
        import cloudpickle

        with contextlib.suppress(Exception), _own_modules_by_value():
            return bytes(cloudpickle.dumps((self._function, None)))
        try:
            # One of those modules holds what cannot be sent, so workers must import the same code.
            return bytes(cloudpickle.dumps((self._function, self.fingerprint)))
        except Exception as error:
            raise self._unsendable(error) from error

    def _unsendable(self, error: Exception) -> SliceReconError:
        return SliceReconError(
            f"{self.title} cannot be sent to the workers ({describe(error)}); let it open files "
            "and connections itself"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # It is unpickled at its first call, so that a missing module is an error of its slice.
        state = {"fingerprint": self.fingerprint, "pickled": self.pickled}
        return UserFunction, (self.setting, self.pickled, self.name), state

    def __deepcopy__(self, _: object) -> "UserFunction":
        return self

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, UserFunction) or self.name != other.name:
            return False
        return self._function is other._function or self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.name)

    def __repr__(self) -> str:
        return self.name


@functools.lru_cache(maxsize=8)
def _unpickled(pickled: bytes) -> Any:
    import cloudpickle

    function, fingerprint = cloudpickle.loads(pickled)
    if fingerprint and fingerprint != UserFunction("", function).fingerprint:
        raise ImportError("the workers import other code or values than the caller has")
    return function


@contextlib.contextmanager
def _own_modules_by_value() -> Iterator[None]:
    """Have the user's modules sent as they are now. Workers would import them as they were."""
    import cloudpickle

    with _REGISTERING, contextlib.ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            is_source = str(getattr(module, "__dict__", {}).get("__file__")).endswith(".py")
            is_new = name not in cloudpickle.list_registry_pickle_by_value()
            if is_source and is_new and module.__name__ == name and not _is_installed(module):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _name_of(function: object) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    name = getattr(function, "__name__", None) or type(function).__name__
    return re.sub(r"\W", "", str(name)) or "function"


def _parts(value: Any, seen: dict[int, tuple[int, object]]) -> Iterator[Any]:
    """Yields the bytes that tell a value from others, less file names, lines and addresses."""
    if isinstance(value, str | bytes | int | float | complex | None | types.EllipsisType):
        yield f"{value!r};".encode(errors="backslashreplace")
    elif id(value) in seen:
        yield f"again {seen[id(value)][0]};".encode()
    else:
        # The value is kept, so that no other can take its id.
        is_plain = isinstance(value, tuple | frozenset | types.CodeType)
        seen |= {} if is_plain else {id(value): (len(seen), value)}
        yield f"{type(value).__name__}(".encode()
        if getattr(getattr(value, "dtype", None), "hasobject", True) is False and hasattr(
            value, "tobytes"
        ):
            yield f"{value.dtype}{value.shape}".encode()
            yield value.tobytes()
        else:
            for member in _members(value):
                yield from _parts(member, seen)
        yield b")"


def _members(value: Any) -> list[Any]:
    """Returns the values within a value: a function's code and globals, a list's items."""
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if _is_of_a_library(value):
        return [value.__module__, value.__qualname__]
    if isinstance(value, types.FunctionType):
        used = {n: value.__globals__[n] for n in _names(value.__code__) if n in value.__globals__}
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        defaults = [value.__defaults__, value.__kwdefaults__]
        borrowed = _of_own_modules([*used.values(), *cells], _attributes(value.__code__))
        members = [value.__code__, defaults, cells, used, vars(value), borrowed]
        return members + _imported_sources(value.__code__)
    if isinstance(value, type):
        own = vars(value).items()
        return [value.__bases__, {n: v for n, v in own if callable(v) or not n.startswith("__")}]
    if hasattr(type(value), "tocoo"):
        # A sparse matrix notes in itself whether it is sorted, once it has been used.
        entries = value.tocsr().sorted_indices()
        return [entries.shape, entries.indptr, entries.indices, entries.data]
    # As Numba's compiled functions and functools' caches have.
    if wrapped := getattr(value, "__wrapped__", None):
        return [wrapped]
    try:
        reduced = value.__reduce_ex__(4)
    except TypeError:
        # What cloudpickle cannot send either is refused by it.
        return []
    return [reduced] if isinstance(reduced, str) else [*reduced[:3], *map(_listed, reduced[3:5])]


def _listed(items: Any) -> list[Any]:
    return list(items or ())


def _is_of_a_library(value: Any) -> bool:
    """Whether it goes by its name in an installed module, whose code is not the user's."""
    module = sys.modules.get(getattr(value, "__module__", None) or "")
    if module is None or getattr(module, getattr(value, "__qualname__", ""), None) is not value:
        return False
    return _is_installed(module)


def _is_installed(module: types.ModuleType) -> bool:
    place, package = getattr(module, "__file__", None), module.__name__.partition(".")[0]
    is_installed = package in (*sys.stdlib_module_names, __package__)
    return package != "__main__" and (is_installed or str(place).startswith(_LIBRARIES))


def _of_own_modules(values: list[Any], attributes: list[str]) -> dict[str, Any]:
    """What code with these attribute names may take from the user's modules among `values`."""
    found: dict[str, Any] = {}
    waiting = list(values)
    while waiting:
        module = waiting.pop()
        if isinstance(module, types.ModuleType) and not _is_installed(module):
            members = vars(module)
            named = {f"{module.__name__}.{n}": members[n] for n in attributes if n in members}
            waiting += [member for name, member in named.items() if name not in found]
            found |= named
    return found


def _imported_sources(code: types.CodeType) -> list[bytes]:
    """Reads the files of the user's modules that the code imports only as it runs."""
    inner = (_imported_sources(part) for part in code.co_consts if isinstance(part, types.CodeType))
    found = [source for sources in inner for source in sources]
    for name in (one.argval for one in dis.get_instructions(code) if one.opname == "IMPORT_NAME"):
        if name.partition(".")[0] not in ("", *sys.stdlib_module_names, __package__):
            with contextlib.suppress(ImportError, ValueError, AttributeError, TypeError, OSError):
                origin = importlib.util.find_spec(name).origin  # type: ignore[union-attr]
                found += (
                    [] if str(origin).startswith(_LIBRARIES) else [Path(str(origin)).read_bytes()]
                )
    return found


def _attributes(code: types.CodeType) -> list[str]:
    inner = (_attributes(part) for part in code.co_consts if isinstance(part, types.CodeType))
    names = [*code.co_names, *(name for names in inner for name in names)]
    return [name for name in names if not name.startswith("__")]


def _names(code: types.CodeType) -> list[str]:
    """Lists the globals that the code loads."""
    inner = (_names(part) for part in code.co_consts if isinstance(part, types.CodeType))
    # The names of attributes are left out, since a global may have one by chance.
    loads = (one for one in dis.get_instructions(code) if one.opname in _LOADS)
    return [*(one.argval for one in loads), *(name for names in inner for name in names)]
