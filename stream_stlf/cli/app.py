"""The `stlf` application, and the decorator that turns groups of settings into flags."""

import functools
import inspect
import os
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import msgspec
import typer

from stream_stlf.files.fleet import FLEET_GROUPS, read_fleet
from stream_stlf.files.writing import refuse_inputs
from stream_stlf.settings.config import Config
from stream_stlf.settings.group import Group, Repeated, choices
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.resolution import files_named, resolve

app = typer.Typer(
    name="stlf",
    help="Load forecasts for the next hour to the next week, learned from each reading as it arrives.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)

_OUTPUTS = ("out", "report")
_CONFIG = Annotated[
    Path | None, typer.Option("--config", envvar="STLF_CONFIG", metavar="TOML", help="A file of settings.")
]


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"stream-stlf {version('stream-stlf')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the release and exit.")
    ] = False,
) -> None:
    pass


def command(name: str, parent: typer.Typer = app) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Register a command. A parameter annotated with a `Group`, or with `FleetSettings`, becomes that group's flags.

    A value comes from its flag, else `STLF_<NAME>`, else the config file, else the scenario, else the field's default.
    Groups that share a field's name share its flag. A parameter annotated with `Config` gets all that was set, and
    one with a tuple of groups only adds their flags. Other parameters are ordinary typer arguments and options.
    """

    def register(function: Callable[..., None]) -> Callable[..., None]:
        parameters = inspect.signature(function).parameters
        groups = {key: found for key, each in parameters.items() if (found := _groups_of(each.annotation))}
        whole = [key for key, each in parameters.items() if each.annotation is Config]
        fields = [field for found in groups.values() for group in found for field in msgspec.structs.fields(group)]
        flags = {field.name: flag for field in fields if (flag := _flag(field))}

        @functools.wraps(function)
        def run(config: Path | None = None, **arguments: Any) -> None:
            given = {key: value for key in flags if (value := arguments.pop(key)) not in (None, [], ())}
            stored = resolve(_repeated_variables(fields) | given, config, "scenario" in flags)
            values = stored.values
            inputs = [*(arguments.get("files") or ()), arguments.get("file"), *files_named(stored)]
            refuse_inputs(map(arguments.get, _OUTPUTS), inputs)
            arguments |= dict.fromkeys(whole, stored)
            for key, found in groups.items():
                is_fleet = found is FLEET_GROUPS
                arguments[key] = read_fleet(values, stored.overrides) if is_fleet else found[0].among(values)
            function(**arguments)

        own = [each.replace(kind=each.KEYWORD_ONLY) for key, each in parameters.items() if key not in (*groups, *whole)]
        signature = inspect.Signature([*own, *flags.values(), _keyword("config", _CONFIG)])
        run.__signature__ = signature  # type: ignore[attr-defined]
        run.__annotations__ = {key: each.annotation for key, each in signature.parameters.items()}
        parent.command(name, short_help=(function.__doc__ or "").partition("\n")[0])(run)
        return function

    return register


def _groups_of(annotation: Any) -> tuple[type[Group], ...]:
    if annotation is FleetSettings:
        return FLEET_GROUPS
    if typing.get_origin(annotation) is tuple:
        return typing.get_args(annotation)
    return (annotation,) if isinstance(annotation, type) and issubclass(annotation, Group) else ()


def _flag(field: msgspec.structs.FieldInfo) -> inspect.Parameter | None:
    if typing.get_origin(field.type) is not Annotated:
        return None
    kind, meta = typing.get_args(field.type)[:2]
    if not meta.description:
        return None
    flag, description = field.name.replace("_", "-"), meta.description
    if field.default not in (None, False, (), msgspec.NODEFAULT):
        default = ",".join(map(str, field.default)) if isinstance(field.default, tuple) else field.default
        description += f" [default: {default}]"
    is_switch = kind in (bool, bool | None)
    option = typer.Option(
        f"--{flag}/--no-{flag}" if is_switch else f"--{flag}",
        envvar=None if kind == Repeated else _variable(field),
        help=description,
        metavar=None if is_switch else meta.extra["metavar"] or _metavar(kind),
        show_default=False,
        show_envvar=False,
    )
    if kind == Repeated:
        return _keyword(field.name, Annotated[list[str] | None, option])
    return _keyword(field.name, Annotated[bool | None, option] if is_switch else Annotated[str | None, option])


def _variable(field: msgspec.structs.FieldInfo) -> str:
    return f"STLF_{field.name.upper()}"


def _repeated_variables(fields: list[msgspec.structs.FieldInfo]) -> dict[str, list[str]]:
    """The variables of flags that may be repeated, split into lines. Typer would split them at every space."""
    repeated = [field for field in fields if typing.get_args(field.type)[:1] == (Repeated,)]
    return {
        field.name: text.splitlines() for field in repeated if (text := os.environ.get(_variable(field), "").strip())
    }


def _metavar(kind: Any) -> str:
    return "|".join(choices(kind)) or ("N" if {int, float} & {kind, *typing.get_args(kind)} else "TEXT")


def _keyword(name: str, annotation: Any) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
