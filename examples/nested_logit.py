"""A nested logit, added to jaxchoice from outside the package. docs/extending.md explains it.

Import this file to use the model in Python. Run it to get the command line with the model in it:

    python nested_logit.py run nested_logit.toml
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Bool, Float, Int

import jaxchoice as jc
from jaxchoice import cli, extend


@jax.jit
def log_probabilities(
    utility: Float[Array, "occasion alt"],
    available: Bool[Array, "occasion alt"],
    member: Bool[Array, "nest alt"],
    dissimilarity: Float[Array, " nest"],
) -> Float[Array, "occasion alt"]:
    """An alternative that is in no nest stands alone, with a dissimilarity of one."""
    scale = jnp.where(member.any(0), dissimilarity @ member, 1)
    together = (member.T @ member) | jnp.eye(scale.size, dtype=bool)
    scaled = jnp.where(available, utility / scale, -1e30)
    inclusive_value = jax.nn.logsumexp(jnp.where(together, scaled[:, None], -1e30), 2)
    logs = jnp.where(available, scaled + (scale - 1) * inclusive_value, -jnp.inf)
    return jax.nn.log_softmax(logs)


class NestedDensity(extend.Density):
    """The posterior. Its fields are arrays, and each of its unknowns ranges over all numbers."""

    x: Float[np.ndarray, "occasion alt term"]
    available: Bool[np.ndarray, "occasion alt"]
    chosen: Int[np.ndarray, " occasion"]
    member: Bool[np.ndarray, "nest alt"]
    spread: Float[np.ndarray, " term"]  # of each regressor
    prior_sd: float

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {"standardised_beta": self.spread.shape, "logits": (len(self.member),)}

    def population(self, unknowns: dict[str, Array], key: Any = None) -> dict[str, Array]:
        beta = unknowns["standardised_beta"] / self.spread
        return {"beta": beta, "dissimilarity": jax.nn.sigmoid(unknowns["logits"])}

    def log_prior(self, unknowns: dict[str, Array]) -> Float[Array, ""]:
        # A dissimilarity is uniform from zero to one, so its logit has the logistic density.
        uniform = jax.scipy.stats.logistic.logpdf(unknowns["logits"]).sum()
        return uniform - ((unknowns["standardised_beta"] / self.prior_sd) ** 2).sum() / 2

    def log_likelihood(self, unknowns: dict[str, Array]) -> Float[Array, " occasion"]:
        values = self.population(unknowns)
        utility = self.x @ values["beta"]
        logs = log_probabilities(utility, self.available, self.member, values["dissimilarity"])
        return logs[jnp.arange(self.chosen.size), self.chosen]


@dataclass(frozen=True, eq=False)
class NestedProbabilities(extend.RandomUtility):
    """Every occasion's choice probabilities, under one posterior draw and in one scenario."""

    member: Bool[np.ndarray, "nest alt"]
    dissimilarity: Float[np.ndarray, " nest"]

    @property
    def probability(self) -> Float[np.ndarray, "occasion alt"]:
        logs = log_probabilities(self.utility, self.considered, self.member, self.dissimilarity)
        return np.exp(logs)


@dataclass(frozen=True, eq=False)
class NestedProblem(extend.ChoiceProblem):
    """The model bound to data. It turns names into arrays, and arrays back into names."""

    model: "NestedLogit"
    data: jc.ChoiceData
    design: extend.Design

    def regressors(self, choice_sets: extend.ChoiceSets) -> Float[np.ndarray, "occasion alt term"]:
        """The utility's columns for any data, coded as the fitted data were."""
        formula = extend.Formula(self.model.utility)
        return choice_sets.dense(lambda data: formula.design(data, self.design.coding).matrix)

    def member(self, choice_sets: extend.ChoiceSets) -> Bool[np.ndarray, "nest alt"]:
        """An alternative that a scenario adds joins the nest of the one that it is like."""
        labels = choice_sets.data.alternatives[choice_sets.source]
        return np.array([extend.places(labels, nest) >= 0 for nest in self.model.nests.values()])

    def density(self) -> NestedDensity:
        fitted, spread = extend.ChoiceSets.of(self.data), self.design.matrix.std(0)
        arrays = self.regressors(fitted), fitted.available, self.data.choices(), self.member(fitted)
        return NestedDensity(*arrays, spread, self.model.prior.beta_sd)

    def label(self, draws: dict[str, np.ndarray]) -> xr.Dataset:
        axes = {"beta": ["term"], "dissimilarity": ["nest"]}
        labels = {"term": self.design.names, "nest": list(self.model.nests)}
        return extend.labelled_draws(draws, axes, labels)

    def choice_probabilities(
        self, draws: xr.Dataset, scenarios: list[extend.ChoiceSets], request: extend.PostEstimation
    ) -> Iterator[list[extend.ChoiceProbabilities]]:
        arrays = [(self.regressors(sets), sets.available, self.member(sets)) for sets in scenarios]
        for draw in extend.one_by_one(draws):
            named = dict(zip(self.design.names, draw["beta"], strict=True))
            yield [
                NestedProbabilities(x @ draw["beta"], offered, named, member, draw["dissimilarity"])
                for x, offered, member in arrays
            ]


class NestedResults(extend.FamilyResults):
    """The model's own results. Each public method becomes a method of its fits."""

    def nest_correlations(self) -> pd.DataFrame:
        """The correlation between the errors of two alternatives in each nest."""
        dissimilarity = self.fit.posterior["dissimilarity"].stack(sample=("chain", "draw"))
        return extend.intervals(1 - dissimilarity.values.T**2, dissimilarity.get_index("nest"))


class NestedPrior(extend.Settings):
    """The keys of a config's [prior] table."""

    section: ClassVar[str] = "prior"

    beta_sd: extend.Positive = 5.0  # of each coefficient times its regressor's sd


@extend.register
class NestedLogit(extend.Model):
    """McFadden's nested logit. Its fields are the keys of a config's [model] table."""

    kind: ClassVar[str] = "nested_logit"
    results_class: ClassVar = NestedResults

    utility: str
    nests: dict[str, list[str]]
    prior: NestedPrior = NestedPrior()

    def bind(self, data: extend.Data) -> NestedProblem:
        data, formula = extend.require(jc.ChoiceData, data), extend.Formula(self.utility)
        nested = [label for nest in self.nests.values() for label in nest]
        if not self.nests or min(map(len, self.nests.values())) < 2:
            raise jc.InputError("[model] nests needs some nests, of two alternatives or more each.")
        for label, place in zip(nested, extend.places(nested, data.alternatives), strict=True):
            if place < 0 or nested.count(label) > 1:
                raise jc.InputError(
                    f"[model] nests names '{label}' twice, or it is no alternative. Name each of "
                    f"{', '.join(map(str, data.alternatives))} once at most."
                )
        design = formula.design(data)
        extend.refuse_unidentified(data, design)
        return NestedProblem(self, extend.with_only(data, formula.columns), design)

    def simulate(
        self, *, beta: float = -1.0, dissimilarity: float = 0.5, cases: int = 500, seed: int = 1
    ) -> extend.Simulation:
        """Choices among the nests' alternatives and one other, on standard normal regressors."""
        rng = np.random.default_rng(seed)
        labels = [label for nest in self.nests.values() for label in nest] + ["other"]
        rows = pd.MultiIndex.from_product([range(cases), labels], names=["case", "option"])
        columns = extend.Formula(self.utility).columns
        table = pd.DataFrame({name: rng.normal(size=len(rows)) for name in columns}, rows)
        blank = jc.ChoiceData.from_long(table.reset_index(), subject="case", alternative="option")
        problem, sets = self.bind(blank), extend.ChoiceSets.of(blank)
        truth = {
            "beta": np.full(len(problem.design.names), beta),
            "dissimilarity": np.full(len(self.nests), dissimilarity),
        }
        utility = problem.regressors(sets) @ truth["beta"]
        consumers = NestedProbabilities(
            utility, sets.available, None, problem.member(sets), truth["dissimilarity"]
        )
        data = replace(blank, choice=consumers.simulate(rng).argmax(1))
        return extend.Simulation.of(data, problem.label, truth, {})


if __name__ == "__main__":
    sys.exit(cli.main())
