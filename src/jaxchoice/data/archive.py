"""Data as labelled arrays, for saving beside the draws."""

import hashlib
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxchoice.data import columns
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.labels import label_index, spell
from jaxchoice.data.share_data import ShareData

SHARE_KEYS = "market", "period", "product"


def _texts(labels: pd.Index) -> np.ndarray:
    return np.array([spell(label) for label in labels], dtype=str)


def _choice_fields(data: ChoiceData) -> tuple[dict[str, tuple], dict[str, Any]]:
    variables = {
        "row_occasion": ("row", data.occasion),
        "row_alternative": ("row", data.alternative),
        "occasion_subject": ("occasion", data.subject),
        "occasion_choice": ("occasion", data.choices()),
        "occasion_label": ("occasion", _texts(data.occasions)),
        "subject_label": ("subject", _texts(data.subjects)),
        "alternative_label": ("alternative", _texts(data.alternatives)),
    }
    return variables, {name: int(getattr(data, name)) for name in ("has_outside", "has_subjects")}


def _share_fields(data: ShareData) -> tuple[dict[str, tuple], dict[str, Any]]:
    variables: dict[str, tuple] = {"row_share": ("row", data.shares())}
    for key in SHARE_KEYS:
        variables[f"row_{key}"] = ("row", getattr(data, key))
        variables[f"{key}_label"] = (key, _texts(getattr(data, f"{key}s")))
    return variables, {n: int(getattr(data, n)) for n in ("has_markets", "in_time_order", "zeros")}


def to_dataset(data: ChoiceData | ShareData) -> xr.Dataset:
    """The data as plain arrays. Columns are numbered, since netCDF limits what a name may hold."""
    variables, flags = _share_fields(data) if isinstance(data, ShareData) else _choice_fields(data)
    for number, (name, values) in enumerate(data.attributes.items()):
        about = {"name": name, "categorical": int(isinstance(values.dtype, pd.CategoricalDtype))}
        if values.dtype.kind == "f" or (values.dtype.kind in "iub" and not values.hasnans):
            stored = values.to_numpy(values.dtype.type)
        else:
            factor = columns.categories(values)
            stored = factor.codes.astype(np.int32)
            variables[f"levels_{number}"] = (f"level_{number}", _texts(factor.categories))
        variables[f"column_{number}"] = ("row", stored, about)
    return xr.Dataset(variables, attrs=flags)


def from_dataset(dataset: xr.Dataset) -> ChoiceData | ShareData:
    """The inverse of `to_dataset`."""
    attributes = pd.DataFrame(index=range(dataset.sizes["row"]))
    for number in range(sum(str(name).startswith("column_") for name in dataset)):
        stored = dataset[f"column_{number}"]
        values = stored.values
        if f"levels_{number}" in dataset:
            values = pd.Categorical.from_codes(values, dataset[f"levels_{number}"].values.tolist())
            values = values if stored.attrs["categorical"] else values.astype(object)
        attributes[stored.attrs["name"]] = values
    if "row_share" in dataset:
        fields: list[Any] = [dataset[f"row_{name}"].values for name in (*SHARE_KEYS, "share")]
        fields += [label_index(dataset[f"{key}_label"].values.tolist()) for key in SHARE_KEYS]
        fields += [bool(dataset.attrs[name]) for name in ("has_markets", "in_time_order")]
        return ShareData(attributes, *fields, zeros=int(dataset.attrs["zeros"]))  # type: ignore[misc]
    codes = "row_occasion", "row_alternative", "occasion_subject", "occasion_choice"
    occasion, alternative, subject, choice = (dataset[name].values for name in codes)
    subjects, occasions, alternatives = (
        label_index(dataset[f"{name}_label"].values.tolist())
        for name in ("subject", "occasion", "alternative")
    )
    return ChoiceData(
        attributes,
        occasion,
        alternative,
        subject,
        choice,
        subjects,
        occasions,
        alternatives,
        bool(dataset.attrs["has_outside"]),
        bool(dataset.attrs["has_subjects"]),
    )


def fingerprint(dataset: xr.Dataset) -> str:
    """A hash of `to_dataset`'s result, which the order of the source's rows does not affect."""
    digest = hashlib.sha256(repr(sorted(dataset.attrs.items())).encode())
    for name, variable in dataset.data_vars.items():
        digest.update(repr((name, variable.attrs.get("name"), variable.shape)).encode())
        digest.update(np.ascontiguousarray(variable.values).tobytes())
    return digest.hexdigest()
