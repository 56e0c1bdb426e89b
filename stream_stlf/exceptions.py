"""The errors that this package raises on purpose."""


class StlfError(Exception):
    """A cause that the user can act on. The command line prints it and exits with status 2."""


class SettingsError(StlfError, ValueError):
    """A flag, environment variable, config entry or argument is not valid."""


class FileError(StlfError):
    """A file is missing, damaged, ambiguous, unsupported or past the limits."""


class MessageError(StlfError, ValueError):
    """A message cannot be used. `reason` is a short, stable code; the text gives the detail."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(reason, detail)
        self.reason = reason
        self.detail = detail

    def __str__(self) -> str:
        return f"{self.reason}: {self.detail}"


class SnapshotError(StlfError):
    """Stored state cannot be restored."""


class DamageError(SnapshotError):
    """Stored state is missing, or is not what was written."""


class NewerSnapshotError(SnapshotError):
    """A snapshot was written by a newer release."""


class WeatherError(StlfError):
    """The weather service cannot be reached, or refuses a request."""
