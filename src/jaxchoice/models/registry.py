"""Finding a model from the `kind` that a config or a saved run names."""

from typing import Any

from jaxchoice.errors import InputError, suggestion
from jaxchoice.models.blp.model import BLP
from jaxchoice.models.clustered.model import ClusteredLogit
from jaxchoice.models.conjoint.model import (
    ConjunctiveScreening,
    EconomicScreening,
    EliminationByAspects,
)
from jaxchoice.models.logit.model import ConsiderationLogit, Logit
from jaxchoice.models.probit.model import ProbitMixture
from jaxchoice.models.protocol import Model

_KINDS: dict[str, type[Model]] = {
    model.kind: model
    for model in (
        Logit,
        ConsiderationLogit,
        BLP,
        EliminationByAspects,
        EconomicScreening,
        ConjunctiveScreening,
        ProbitMixture,
        ClusteredLogit,
    )
}


def register(model: type[Model]) -> type[Model]:
    """Register a model of your own, so that configs and `load` can find it by its `kind`.

    Use it as a class decorator. The file that defines the model must be imported before a config or
    a saved run that names it is read.

    Args:
        model: A subclass of `Model`. It replaces any registered model of the same `kind`.

    Returns:
        The same class.
    """
    _KINDS[model.kind] = model
    return model


def with_earlier_defaults(config: dict[str, Any], format_version: int) -> dict[str, Any]:
    """A saved run's config, with the keys that it lacks because they were added later."""
    model = _KINDS.get(config["model"]["kind"], Model)
    for last_format, tables in sorted(model.earlier_defaults.items()):
        if format_version <= last_format:
            config = config | {name: keys | config.get(name, {}) for name, keys in tables.items()}
    return config


def model_from(sections: dict[str, Any]) -> Model:
    """The model that a config's [model] and [prior] tables describe."""
    values = dict(sections.get("model", {}))
    if "prior" in sections:
        if "prior" in values:
            raise InputError("The prior is given both in [model] and in [prior]. Keep one.")
        values["prior"] = sections["prior"]
    kind = values.pop("kind", None)
    if not isinstance(kind, str) or kind not in _KINDS:
        fault = "needs the key 'kind'" if kind is None else f"kind cannot be {kind!r}"
        hint = " For a model of your own, import the file that registers it first."
        raise InputError(f"[model] {fault}. {suggestion(kind or '', _KINDS)}{hint * bool(kind)}")
    return _KINDS[kind](**values)


def models_offering(name: str) -> list[type[Model]]:
    """The models whose own results have this method or property."""
    return [model for model in _KINDS.values() if name in model.results_class.offered()]


def own_results() -> list[str]:
    """The names of all the models' own results."""
    return sorted({name for model in _KINDS.values() for name in model.results_class.offered()})
