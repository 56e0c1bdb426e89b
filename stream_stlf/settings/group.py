"""A group of settings. Each field with a description is a flag, an `STLF_*` variable and a config key."""

import difflib
import os
import re
import typing
from collections.abc import Collection, Mapping
from typing import Any, Self

import msgspec

from stream_stlf.exceptions import SettingsError

Repeated = str | tuple[str, ...] | None
"""A setting whose flag may be given several times. It is a list in a config file, and one a line in a variable."""


def about(description: str, metavar: str | None = None, **limits: Any) -> msgspec.Meta:
    """The annotation that makes a field a setting: `Annotated[int, about("Partitions.", ge=1)]`."""
    return msgspec.Meta(description=description, extra={"metavar": metavar}, **limits)


class Group(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """Subclasses check what types cannot express in `__post_init__`, and raise `SettingsError`."""

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """Build the group from text or TOML values. Lists may be written `a,b,c`."""
        types = {field.name: field.type for field in msgspec.structs.fields(cls)}
        refuse_unknown(values, types, "setting")
        converted = {name: _convert(name.replace("_", "-"), value, types[name]) for name, value in values.items()}
        return cls(**converted)

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> Self:
        """The same, from values of which some belong to other groups."""
        return cls.parse({name: values[name] for name in cls.__struct_fields__ if name in values})


def refuse_unknown(names: Collection[str], known: Collection[str], kind: str) -> None:
    for name in names:
        if name not in known:
            near = difflib.get_close_matches(name, known, n=1)
            hint = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(sorted(known))}"
            raise SettingsError(f"unknown {kind} {name!r}; {hint}")


def choices(annotation: Any) -> tuple[str, ...]:
    """The values of a `Literal`, or of an optional one; nothing for other types."""
    literals = [
        kind for kind in (annotation, *typing.get_args(annotation)) if typing.get_origin(kind) is typing.Literal
    ]
    return typing.get_args(literals[0]) if literals else ()


def plain(value: Any) -> Any:
    """Paths as text, and numpy's numbers and arrays as Python's."""
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value.tolist() if hasattr(value, "tolist") else value


def _plain_or_text(value: Any) -> Any:
    return repr(value) if (spelled := plain(value)) is value else spelled


def _convert(name: str, value: Any, annotation: Any) -> Any:
    kind = typing.get_args(annotation)[0] if typing.get_origin(annotation) is typing.Annotated else annotation
    if isinstance(kind, type) and issubclass(kind, Group) and isinstance(value, Mapping | Group):
        try:
            return value if isinstance(value, kind) else kind.parse(msgspec.to_builtins(value, enc_hook=_plain_or_text))
        except SettingsError as error:
            raise SettingsError(f"[{name}] {error}") from None
    spelled = plain(value)
    if typing.get_origin(kind) is tuple and isinstance(value, str):
        spelled = [re.sub(r"^\.(?=\d+$)", "0.", part.strip()) for part in value.split(",") if part.strip()]
    try:
        return msgspec.convert(spelled, annotation, strict=False)
    except msgspec.ValidationError as error:
        problem = re.sub(r"`| - at .*|, got `str`| \| null", "", str(error)).lower()
        if choices(kind):
            problem = f"choose from {', '.join(choices(kind))}"
        raise SettingsError(f"{name}: {value!r} is not valid; {problem}") from None
