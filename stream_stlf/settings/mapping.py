"""The `[ingest]` table: the format of another system's messages, and where the readings are in them."""

import math
import re
from collections.abc import Collection, Mapping
from typing import Any, Literal, Self

from stream_stlf.core.messages import WEATHER_VARIABLES
from stream_stlf.exceptions import SettingsError
from stream_stlf.settings.group import Group, refuse_unknown
from stream_stlf.settings.servers import secret


class MappingSettings(Group, frozen=True, kw_only=True):
    """`records`, `where`, `meter`, `timestamp`, `load` and the `variables` are JMESPath expressions."""

    format: Literal["json", "avro", "influx"] = "json"
    records: str | list[str] = []  # noqa: RUF012
    """The list of records in a message. Several expressions lead through lists within lists."""
    where: str | None = None
    meter: str = "meter"
    timestamp: str = "timestamp"
    load: str = "load"
    variables: dict[str, str] = {}  # noqa: RUF012
    """Weather variables and inputs. In the table, each is a key of its own."""
    scale: float = 1.0
    stamps: Literal["start", "end"] = "start"
    interval: str | None = None
    """The length of what a stamp ends: a duration, or an expression that gives one."""

    registry: str | None = None
    registry_user: str | None = None
    registry_password_file: str | None = None
    registry_ca: str | None = None
    registry_cert: str | None = None
    registry_key: str | None = None

    @classmethod
    def of_table(cls, table: Mapping[str, Any], inputs: Collection[str] = ()) -> Self:
        """The settings in a table that may map these `inputs`.

        >>> MappingSettings.of_table({"load": "watts", "temperature": "air", "plan": "next"}, ["plan"]).variables
        {'temperature': 'air', 'plan': 'next'}
        """
        own = set(cls.__struct_fields__) - {"variables"}
        # The config file's keys have had their dashes replaced.
        names = {key: name for name in (*WEATHER_VARIABLES, *inputs) if (key := name.replace("-", "_")) not in own}
        try:
            refuse_unknown(table, own | names.keys(), "key, or name that is not among --inputs:")
            variables = {names[key]: table[key] for key in table if key in names}
            return cls.parse({key: table[key] for key in table if key in own} | {"variables": variables})
        except SettingsError as error:
            raise SettingsError(f"[ingest] {error}") from None

    def __post_init__(self) -> None:
        if not math.isfinite(self.scale) or self.scale == 0:
            raise SettingsError("scale must be a finite number other than 0")
        if self.interval is not None and self.stamps != "end":
            raise SettingsError('interval is only used with stamps = "end"')
        if (self.format == "avro") != (self.registry is not None):
            raise SettingsError('format = "avro" and registry = "URL" go together')
        if self.registry is not None and not re.fullmatch(r"https?://[\w.:\[\]-]+(/[!-~]*)?", self.registry, re.ASCII):
            raise SettingsError(  # The URL is not quoted back: it may hold a password.
                "registry must be a URL like https://registry:8081; a login goes in registry_user"
            )
        if self.registry_key and not self.registry_cert:
            raise SettingsError("registry_key needs registry_cert")

    def registry_password(self) -> str:
        """The password of `registry_user`, as it is now."""
        password = secret(self.registry_password_file, "STLF_REGISTRY_PASSWORD")
        if password is None:
            raise SettingsError("registry_user needs a password, in STLF_REGISTRY_PASSWORD or registry_password_file")
        return password
