"""JMESPath expressions, which look in a record first, and then in what is around it."""

from collections.abc import Collection, Iterator
from typing import Any

import jmespath
from jmespath import functions
from jmespath.exceptions import JMESPathError, JMESPathTypeError
from jmespath.visitor import TreeInterpreter

from stream_stlf.core.codec import Reason
from stream_stlf.exceptions import MessageError, SettingsError

Scope = tuple[Any, ...]
"""The places to look in, from the record outwards."""
_MOST_COPIED = 64


class _Functions(functions.Functions):
    @functions.signature({"types": ["object"]})
    def _func_items(self, mapping: dict[str, Any]) -> list[Any]:
        """Plain JMESPath cannot pair a key with its value, as messages like `{"meter-1": 4, "meter-2": 5}` need."""
        return [{"key": key, "value": value} for key, value in mapping.items()]


# The library's `search` builds an interpreter for each call, which takes longer than the search.
_evaluate = TreeInterpreter(jmespath.Options(custom_functions=_Functions())).visit


class Expression:
    """The expression of one key of `[ingest]`.

    >>> Expression("meter", "join('/', [site, id])").find(inside(({"site": "lyon", "id": "all"},), {"id": "7"}))
    'lyon/7'
    """

    def __init__(self, key: str, text: str) -> None:
        self.label = f"{key} = {text!r}"
        try:
            self._tree = jmespath.compile(text).parsed
            self.names = set(_names_in(self._tree))
        except JMESPathError as error:
            cause = str(error).partition("\n")[0].removesuffix(":").removesuffix(", for expression")
            raise SettingsError(f"[ingest] {self.label} is not JMESPath: {cause}") from None

    def find(self, scope: Scope) -> Any:
        """The first value that is not null."""
        failure = None
        for place in scope:
            try:
                if (value := _evaluate(self._tree, place)) is not None:
                    return value
            except JMESPathTypeError as error:  # Its own text spells out the value, however large.
                wanted = " or ".join(error.expected_types)
                failure = failure or f"{error.function_name}() takes {wanted}, not {error.actual_type}"
            except (ValueError, TypeError, ArithmeticError) as error:
                failure = failure or str(error)[:200]
        if failure:
            raise MessageError(Reason.WRONG_TYPE, f"{self.label}: {failure}")
        return None

    def require(self, scope: Scope) -> Any:
        """The same, for a value that must be there."""
        if (value := self.find(scope)) is None:
            raise MessageError(Reason.MISSING_FIELD, f"{self.label} finds nothing")
        return value

    def holds(self, scope: Scope) -> bool:
        """Whether the value is true in JMESPath's sense, in which 0 is."""
        value = self.find(scope)
        return value is not False and value not in (None, "", [], {})


def inside(scope: Scope, record: Any, names: Collection[str] = ()) -> Scope:
    """The scope of a record. Its fields are laid over those around it, so that one expression can use both.

    Of a large object only the `names` are kept, or each of its records would copy it all.
    """
    if scope and isinstance(record, dict) and isinstance(scope[0], dict):
        return (_overlay(scope[0], record, names), *scope[1:])
    return (record, *scope)


def _overlay(outer: dict[str, Any], inner: dict[str, Any], names: Collection[str]) -> dict[str, Any]:
    if len(outer) > _MOST_COPIED:
        outer = {name: outer[name] for name in names if name in outer}
    merged = outer | inner
    for key in outer.keys() & inner.keys():
        if inner[key] is None:
            merged[key] = outer[key]
        elif isinstance(inner[key], dict) and isinstance(outer[key], dict):
            merged[key] = _overlay(outer[key], inner[key], names)
    return merged


def _names_in(node: Any) -> Iterator[str]:
    """The fields that it reads. The library would notice a misspelt function only in use, so that is checked here."""
    if isinstance(node, dict):
        if node["type"] == "function_expression" and not hasattr(_Functions, f"_func_{node['value']}"):
            raise JMESPathError(f"there is no function {node['value']}()")
        if node["type"] == "field":
            yield node["value"]
        for child in node["children"]:
            yield from _names_in(child)
