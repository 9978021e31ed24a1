"""Subjects' traits and the coefficients' signs, worked out for some data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Float

from jaxchoice.data.case_data import CaseData
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.formula import Changes, Coding, Design, Formula
from jaxchoice.data.identification import collinear
from jaxchoice.data.labels import place
from jaxchoice.errors import InputError, listing, rows
from jaxchoice.models.centring import Origins
from jaxchoice.models.choice_sets import ChoiceSets
from jaxchoice.models.records import on_host
from jaxchoice.models.tastes.state import Tastes, UpperLevel

Signs = dict[str, Literal["negative", "positive"]]
DIMENSIONS = {
    "log_mean": ["signed_term"],
    "log_sd": ["signed_term"],
    "covariate": ["random_term", "trait"],
}
MOST_COVARIATE_EFFECTS = 2000


def _as_cases(data: ChoiceData) -> CaseData:
    inside = data.alternative < len(data.inside)
    owner, table = data.subject[data.occasion][inside], data.attributes[inside]
    return CaseData(table, owner, None, data.subjects, data.alternatives, True)


def _covariate_shifts(formula: Formula, data: ChoiceData) -> Float[np.ndarray, "trait trait"]:
    """Only products and powers have any: a trait's mean is taken off in any case."""
    cases = _as_cases(data)

    def design(changes: Changes | None = None) -> Design:
        return formula.levels_design(cases, keep_intercept=True, changes=changes)

    origins = Origins(formula, written := design(), cases.attributes, lambda c: design(c).matrix)
    return origins.absorption(np.ones(len(written.names), bool))[1:, 1:]


def _by_subject(
    formula: Formula, data: ChoiceData, coding: Coding | None
) -> tuple[Float[np.ndarray, "subject trait"], list[str], Coding]:
    cases = _as_cases(data)
    owner, table = cases.subject, cases.attributes
    matrix, names, _, coding = formula.levels_design(cases, coding, keep_intercept=True)
    own = np.zeros((len(data.subjects), len(names)))
    own[owner[::-1]] = matrix[::-1]
    if (varies := own[owner] != matrix).any():
        raise InputError(
            f"The covariate '{names[np.argmax(varies.any(0))]}' changes within a subject, in "
            f"{rows(table.index[varies.any(1)])}. Give each subject one value, or put it in the "
            "utility as an interaction."
        )
    return own[:, 1:], names[1:], coding


@dataclass(frozen=True, eq=False)
class UpperLevelTerms:
    """With no covariates and no signs, it changes nothing."""

    formula: Formula
    coding: Coding
    names: list[str]  # of the traits
    values: Float[np.ndarray, "subject trait"]
    terms: list[str]  # the random ones
    signs: Float[np.ndarray, " random"]
    # The combination of the traits that the sampler takes off each one. See `centred`.
    covariate_shifts: Float[np.ndarray, "trait trait"]

    @classmethod
    def build(
        cls, data: ChoiceData, covariates: str, signs: Signs, terms: list[str]
    ) -> "UpperLevelTerms":
        formula, numbers = Formula(covariates), np.zeros(len(terms))
        for term, sign in signs.items():
            where = place(term, terms, "a random term, as [model] signs needs")
            numbers[where] = -1 if sign == "negative" else 1
        values, names, coding = _by_subject(formula, data, None)
        if names and not 0 < len(names) * len(terms) <= MOST_COVARIATE_EFFECTS:
            raise InputError(
                f"{len(names)} covariates on {len(terms)} random terms make "
                f"{len(names) * len(terms):,} effects, and there must be from 1 to "
                f"{MOST_COVARIATE_EFFECTS:,}. Name terms in random, or use fewer covariates."
            )
        unit = values - values.mean(0)
        unit /= np.linalg.norm(unit, axis=0).clip(1e-12 * np.abs(values).max(0) + 1e-300)
        if (involved := collinear(unit.T @ unit)).any():
            stray = listing(f"'{name}'" for name in np.array(names)[involved])
            raise InputError(
                f"Over the subjects, {stray} cannot be told from a constant or from each other. "
                "Take a term out of covariates."
            )
        return cls(formula, coding, names, values, terms, numbers, np.zeros((len(names),) * 2))

    def centred(self, data: ChoiceData) -> "UpperLevelTerms":
        """With products and powers of traits taken about the traits' means, for the sampler."""
        return (
            replace(self, covariate_shifts=_covariate_shifts(self.formula, data))
            if self.names
            else self
        )

    @property
    def active(self) -> bool:
        return bool(self.names or self.signs.any())

    @property
    def covariate_values(self) -> Float[np.ndarray, "subject trait"]:
        return self.values - self.values.mean(0)

    @property
    def sampled_covariates(self) -> Float[np.ndarray, "subject trait"]:
        return self.covariate_values - self.covariate_values @ self.covariate_shifts

    @property
    def effects(self) -> list[str]:
        """The names of the trends, flattened."""
        return [f"{term},{trait}" for trait in self.names for term in self.terms]

    def covariates_of(self, data: ChoiceData) -> Float[np.ndarray, "subject trait"]:
        """Those of new data, centred as the fitted ones were."""
        return _by_subject(self.formula, data, self.coding)[0] - self.values.mean(0)

    def with_interactions(
        self, data: ChoiceData, matrix: Float[np.ndarray, "row term"]
    ) -> tuple[Float[np.ndarray, "row effect"], list[str]]:
        """The columns on which the normal coefficients' trends act, and their names."""
        covariate_values = self.sampled_covariates[data.subject[data.occasion]]
        columns = (covariate_values[..., None] * matrix[:, None, : len(self.terms)]).reshape(
            len(matrix), -1
        )
        normal = np.tile(self.signs == 0, len(self.names))
        return columns[:, normal], [f"covariate[{name}]" for name in np.array(self.effects)[normal]]

    def refuse_changes(self, scenarios: list[ChoiceSets]) -> None:
        """A scenario changes what is on offer, and not who chooses."""
        first, *others = (
            own
            for choice_sets in scenarios
            if not choice_sets.nudged
            for own in choice_sets.variants
        )
        if self.names and any(
            (self.covariates_of(own) != self.covariates_of(first)).any() for own in others
        ):
            raise InputError(
                "A scenario cannot change a covariate, since subjects keep their tastes. Pass "
                "`data` with new subjects who have those traits instead."
            )

    def attach(
        self, tastes: Tastes, covariate_effects: Any = 0.0, as_written: bool = False
    ) -> Tastes:
        """The tastes with their link, if they need one. It is a sampler's unless `as_written`."""
        covariate_effects = covariate_effects + np.zeros((len(self.names), len(self.terms)))
        covariate_values = self.covariate_values if as_written else self.sampled_covariates
        upper_level = (
            on_host(UpperLevel, covariate_effects, covariate_values, self.signs)
            if self.active
            else None
        )
        return tastes._replace(upper_level=upper_level)

    def first_state(self, tastes: Tastes, scale: Float[np.ndarray, " term"]) -> Tastes:
        """From a start whose coefficients are normal, and of about this scale."""
        random, beta = len(self.terms), np.array(tastes.beta)
        shrink = np.where(self.signs == 0, 1, 0.3 / scale[:random])
        beta[:random] = beta[:random] * shrink + self.signs**2 * np.log(scale[:random])
        fields = tastes.cholesky * shrink[:, None], tastes.deviations * shrink
        return self.attach(on_host(Tastes, beta, tastes.constants, *fields))

    def coefficients(
        self,
        normal: Float[np.ndarray, "subject random"],
        covariate_values: np.ndarray,
        at: Mapping[Any, Any],
    ) -> Float[np.ndarray, "subject random"]:
        """New subjects' coefficients, from their underlying values and one labelled draw."""
        normal = normal + covariate_values @ at["covariate"].T if self.names else normal
        return np.where(self.signs == 0, normal, self.signs * np.exp(normal * self.signs**2))

    def typical(self, beta: Float[np.ndarray, " term"]) -> Float[np.ndarray, " term"]:
        """`Tastes.typical`, on the host."""
        typical, signed = np.array(beta), np.flatnonzero(self.signs)
        typical[signed] = self.signs[signed] * np.exp(typical[signed])
        return typical

    def realised(self, tastes: Tastes, covariate_effects: np.ndarray) -> dict[str, np.ndarray]:
        """What a summary would have, and each subject's `coefficient`, for tastes on the host."""
        with jax.enable_x64(True):
            tastes = jax.device_put(self.attach(tastes, covariate_effects, as_written=True))
            own = tastes.coefficients[:, : len(self.terms)]
            return jax.device_get(tastes.population() | {"coefficient": own})

    def trimmed(self, draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The draws, with the log scale kept for signed terms alone."""
        logs = {k: draws[k][..., self.signs != 0] for k in ("log_mean", "log_sd") if k in draws}
        return draws | logs

    @property
    def coords(self) -> dict[str, list[str]]:
        return {"signed_term": list(np.array(self.terms)[self.signs != 0]), "trait": self.names}

    def describe(self) -> dict[str, str]:
        """Each trait and sign, as labelled lines of text."""
        lines = {
            f"Covariate {name}": f"from {own.min():.4g} to {own.max():.4g}; mean {own.mean():.4g}"
            for name, own in zip(self.names, self.values.T, strict=True)
        }
        for term, sign in zip(self.terms, self.signs, strict=True):
            if sign:
                lines[f"Sign of {term}"] = f"{'negative' if sign < 0 else 'positive'}; log-normal"
        return lines
