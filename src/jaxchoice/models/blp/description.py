"""How a model read its data and its settings, in words."""

from typing import Any

import numpy as np

from jaxchoice.data.formula import MOST_LEVELS
from jaxchoice.data.layouts.shares import LEAST_ROUNDING
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import listing
from jaxchoice.models.blp.design.terms import constant_columns
from jaxchoice.models.blp.specification import Specification
from jaxchoice.models.centring import moved_origin_cautions


def describe(spec: Specification) -> dict[str, str]:
    """Each term's role and range, and where the priors apply."""
    terms, lines = spec.terms, {}
    for k, name in enumerate(terms.factors.names):
        rho, column = spec.persistence[k], terms.factors.matrix[:, k]
        distribution = "random walk" if rho == 1 else f"persistence {rho:g}"
        if rho < 1:
            distribution += ", about an estimated mean" if spec.free[k] else ", about beta_mean"
        facts = [distribution if spec.dynamic[k] else "static" if spec.estimated[k] else "held"]
        facts += ["shared by all markets"] * int(spec.shared[k])
        facts += ["pooled over markets"] * int(spec.pooled[k])
        facts += ["random"] * (name in terms.random_names)
        facts += [f"from {column.min():.4g} to {column.max():.4g}"]
        if spec.estimated[k] and not spec.in_market[:, k].all():
            facts += [f"absent from {listing(spec.data.markets[~spec.in_market[:, k]])}"]
        lines[f"Term {name}"] = "; ".join(facts)
    if terms.random_names:
        kind = "correlated" if spec.correlated else "independent"
        kind += " at the regressors' means" * bool(spec.related.any() and not spec.correlated)
        lines["Random"] = f"{listing(terms.random_names, 8)}; {kind}"
        lines["Integration"] = spec.rule.describe()
    if spec.stage:
        excluded = spec.stage.names[-spec.stage.excluded :]
        lines["Instruments"] = f"for {listing(spec.endogenous)}: {listing(excluded)}"
    if (effects := terms.effects) and effects.count:
        counts = map("{} ({:,} effects)".format, effects.names, map(len, effects.keys))
        lines["Absorbed"] = listing(counts) + "; each market has its own" * spec.data.has_markets
    if spec.reference.any() and spec.constant.sum() > 1:
        lines["Intercepts"] = f"measured from {terms.factors.names[np.argmax(spec.reference)]}"
    return lines | _origins(spec)


def _origins(spec: Specification) -> dict[str, str]:
    """Where the priors apply, and which variables the model itself centres."""
    lines = {}
    names, random = np.array(spec.terms.factors.names), np.array(spec.terms.random_names)
    for key, term_names, coordinates, who in (
        ("Random", random, spec.centring.tastes, "consumers"),
        ("Dynamic", names, spec.centring.moves, "periods"),
        ("Market", names, spec.centring.factors, "markets"),
    ):
        if (moved := coordinates.shift.any(0)).any():
            lines[f"{key} origin"] = (
                f"zero is arbitrary for {listing(term_names[moved])}, so deviations multiply the "
                f"centred variable, and {who} do not differ at its mean"
            )
    prior = spec.prior
    instruments: Any = prior.first_stage_variance if spec.stage else {}
    at_zero = {
        "beta": (names[spec.free], prior.centred),
        "sd": (random, prior.centred_random),
        "state": (names[spec.dynamic & spec.free], prior.centred_dynamic),
        "first_stage": (list(instruments), prior.centred_first_stage),
    }
    exceptions = [
        f"{key}[{name}]"
        for key, (term_names, centred) in at_zero.items()
        for name in term_names
        if isinstance(centred, list) and name not in centred
    ]
    lines["Priors"] = "at the regressors' means"
    if exceptions:
        lines["Priors"] = f"where the regressors are zero, for {listing(exceptions)}"
    return lines


def _effect_cautions(spec: Specification) -> list[str]:
    """Terms that were absorbed unasked, and tastes of which only differences can be known."""
    terms, messages = spec.terms, []
    for name in terms.effects.automatic if terms.effects else []:
        messages.append(
            f"'{name}' has over {MOST_LEVELS} levels, so its effects are absorbed: they have flat "
            "priors, and their draws are in subject_draws and not in the summary. To say so "
            "yourself, name it in absorb."
        )
    if not spec.data.has_outside_good and terms.random_names:
        full = constant_columns(terms.matrices(spec.data)[1], terms.random_terms)
        if full.any():
            messages.append(
                f"With no outside good, shares tell only of differences between tastes for "
                f"{listing(np.array(terms.random_names)[full], 4)}. Each one's own sd and "
                "correlations lean on the prior, so read elasticities and diversion instead."
            )
    return messages


def _outside_good_cautions(data: ShareData) -> list[str]:
    outside = 1 - np.bincount(data.cell, data.shares())
    if not data.has_outside_good or (outside > LEAST_ROUNDING).any():
        return []
    return [
        f"The outside good's share is at most {outside.max():.2g}, which may be only what rounding "
        "left. Every estimate rests on its log. If there is no outside good, name a `base` product."
    ]


def cautions(spec: Specification) -> list[str]:
    """Random slopes whose origin has moved, doubtful data, and settings that have no effect."""
    keys = "first_stage_variance", "first_stage_scale"
    tastes = spec.centring.tastes
    sizes = np.linalg.norm([spec.terms.factors.matrix @ tastes.shift, tastes.columns], axis=1)
    remedy = 'Set arbitrary_origins = "zero" for zero. To assume neither, add "1" to random.'
    distance = sizes[0] / sizes[1].clip(1e-300)
    # With no outside good, a shift that is common to all products changes nothing.
    moved = moved_origin_cautions(spec.terms.random_names, distance, remedy)
    return (
        moved * spec.data.has_outside_good
        + _effect_cautions(spec)
        + _outside_good_cautions(spec.data)
        + [
            f"[prior] {key} has no effect, because [model] has no instruments. Name some, or "
            "leave it out."
            for key in keys
            if spec.stage is None and getattr(spec.prior, key)
        ]
    )
