"""The models by name. A model's module is imported when it is first used."""

import functools
import importlib

from stream_stlf.models.base import Model
from stream_stlf.settings.group import refuse_unknown
from stream_stlf.settings.meter import MeterSettings

SHARED = "shared"
MODELS = {
    "naive": "models.naive.Naive",
    "burg": "models.burg.Burg",
    "arima": "models.arima.Arima",
    "pnarima": "models.pnarima.Pnarima",
    "regression": "models.regression.model.Regression",
    SHARED: "models.shared.model.Shared",
    "durbin": "papers.durbin.Durbin",
    "window-mlp": "papers.window_mlp.WindowMlp",
    "hybrid": "papers.hybrid.Hybrid",
    "bsm": "papers.bsm.Bsm",
    "bsm-linear": "papers.bsm.BsmLinear",
    "bsm-mlp": "papers.bsm.BsmMlp",
}


@functools.cache
def model_class(name: str) -> type[Model]:
    """The model of that name. Raises `SettingsError` if there is none."""
    refuse_unknown([name], MODELS, "model")
    return _imported(MODELS[name])


def new_model(name: str, per_day: int, settings: MeterSettings) -> Model:
    """A new model of that name, in the form that the settings ask for."""
    is_differenced = name == "pnarima" and not settings.pnarima.resolved().from_arima
    kind = _imported("papers.differenced_pnarima.DifferencedPnarima") if is_differenced else model_class(name)
    return kind(per_day, settings)


def _imported(path: str) -> type[Model]:
    module, _, attribute = path.rpartition(".")
    found: type[Model] = getattr(importlib.import_module(f"stream_stlf.{module}"), attribute)
    return found
