"""The logits' default sampler, which is assembled from the shared moves and those in `moves`."""

import dataclasses
from functools import partial
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice._xla.platforms import on_gpu
from jaxchoice.kernels import sticks
from jaxchoice.kernels.hmc import TARGET_ACCEPTANCE, adapt_pooled_step_size, tuning_memory
from jaxchoice.kernels.move import divergent_share
from jaxchoice.kernels.trees import single
from jaxchoice.models.logit import blocks_last, density, empty_sets, starting, tuning
from jaxchoice.models.logit.blocks_last import BlocksLast
from jaxchoice.models.logit.density import Panel, within_sets
from jaxchoice.models.logit.moves.alternatives import move_constants, move_constants_and_attention
from jaxchoice.models.logit.moves.consideration_sets import move_sets
from jaxchoice.models.logit.moves.mixture_trajectory import move_mixture
from jaxchoice.models.logit.state import Mixture, SetPrior, State
from jaxchoice.models.tastes.moves import move_tastes
from jaxchoice.models.tastes.state import Score, TastePrior, Tuning
from jaxchoice.models.tastes.trajectories import Scorer
from jaxchoice.models.tastes.tuning import FEW_ALTERNATIVES

# By each move's name, its step sizes or its acceptance probabilities.
Rates = dict[str, Array]
# The clusters' weights are also drawn exactly, so a divergence in their own HMC move cannot hide
# part of the posterior. It is not reported.
REPORTED_TRAJECTORIES = {"population", "subjects", "alternatives", "mixture"}
# The part of warm-up in which large clusters are halved. The first clusters have settled by then,
# and the needless halves have the rest of warm-up in which to die out.
HALVING_FROM, HALVING_UNTIL = 0.09, 0.25


class LogitSampler(eqx.Module):
    """A sampler for any of MNL, MNL_R, MNL_C and MNL_RC. A plain logit has no `set_prior`."""

    panel: Panel
    taste_prior: TastePrior
    set_prior: SetPrior | None
    tuning: Tuning
    free_betas: tuple[bool, ...] = eqx.field(static=True)
    has_constants: bool = eqx.field(static=True)
    collapsed_gibbs: bool = eqx.field(static=True)  # see `tuning.locks_in`
    may_grow: bool = eqx.field(static=True)  # whether warm-up may add clusters
    given_non_empty: bool = eqx.field(static=True)  # see `empty_sets`
    most_blocks: int = eqx.field(static=True)  # that any one subject owns
    # The panel again, in double and in single precision, where this layout is faster.
    layouts: tuple[BlocksLast, BlocksLast] | None = None
    choice_rates: Float[Array, " inside"] | None = None  # see `tuning.choice_rates`
    mixture_rounds: Int[Array, ""] | None = None  # see `tuning.mixture_rounds`

    @property
    def _choices(self) -> Panel:
        """The panel, in the form that suits the device."""
        return density.with_owned_blocks(self.panel, self.most_blocks) if on_gpu() else self.panel

    def scores(self, sets: Bool[Array, "subject alt"] | None) -> tuple[Scorer, Scorer]:
        """The score given the sets, and a cheaper one in single precision to guide trajectories."""
        panel = within_sets(self._choices, sets)
        if on_gpu():  # there the time goes in launching kernels, which rounding would only add to
            exact = partial(density.score, panel)
            return exact, exact
        if self.layouts is None:
            exact, rounded = partial(density.score, panel), partial(density.score, single(panel))
        else:
            exact, rounded = (
                partial(blocks_last.score, panel, blocks.within_sets(panel.owner, sets))
                for blocks in self.layouts
            )

        def guide(coefficients: Array, constants: Array) -> Score:
            # Where single precision overflows, only the prior's gradient guides the trajectory.
            score = rounded(*single((coefficients, constants)))
            return Score(*(jnp.where(jnp.isfinite(part), part, 0) for part in score))

        return exact, guide

    def divisible(self) -> tuple[Array, ...]:
        """The arrays that can be split over devices: the blocks of choices, in subjects' order."""
        panel = self.panel
        return panel.x, panel.available, panel.chosen, panel.real, panel.owner

    def step(
        self, key: PRNGKeyArray, state: State, gain: Float[Array, ""]
    ) -> tuple[State, dict[str, Array]]:
        """Make one iteration of the sampler, adapt the step sizes, and return its statistics."""
        state, acceptance = self._sweep(key, state)
        is_plain = state.mixture is None and not state.tastes.cholesky.size
        targets = {"population": tuning.PLAIN_ACCEPTANCE} if is_plain else {}
        step_sizes = {
            move: adapt_pooled_step_size(
                size,
                acceptance[move].reshape(-1, size.size).mean(0),
                gain,
                targets.get(move, TARGET_ACCEPTANCE),
            )
            if move in acceptance
            else size
            for move, size in state.step_sizes.items()
        }
        if is_plain:
            step_sizes["population"] = jnp.minimum(step_sizes["population"], tuning.PLAIN_STEP)
        trajectories = sorted(acceptance.keys() & REPORTED_TRAJECTORIES)
        diverged = {f"diverged_{move}": divergent_share(acceptance[move]) for move in trajectories}
        return state._replace(step_sizes=step_sizes), self._statistics(state, acceptance) | diverged

    def _statistics(self, state: State, acceptance: dict[str, Array]) -> dict[str, Array]:
        stats = {f"accept_{move}": value.mean() for move, value in acceptance.items()}
        if "accept_split_merge" in stats:  # a low rate is normal, and no sign of a stuck chain
            stats["split_merge_rate"] = stats.pop("accept_split_merge")
        if state.mixture is not None and state.mixture.stick_logits.size:
            stats["at_capacity"] = (state.mixture.labels == state.mixture.stick_logits.size).any()
            stats["concentration"] = state.mixture.concentration
        return stats

    def _move_tastes(self, key: PRNGKeyArray, state: State) -> tuple[State, Rates]:
        """Move the population's and the subjects' coefficients, given the sets."""
        score, guide = self.scores(state.sets)
        tastes, acceptance = move_tastes(
            key, score, self.taste_prior, self.tuning, state.tastes, state.step_sizes, guide
        )
        return state._replace(tastes=tastes), acceptance

    def _sweep(self, key: PRNGKeyArray, state: State) -> tuple[State, dict[str, Array]]:
        key_tastes, key_exposure, key_alternatives, key_sets = jax.random.split(key, 4)
        panel, prior, sizes = self._choices, self.taste_prior, state.step_sizes
        state, acceptance = self._move_tastes(key_tastes, state)
        tastes, constants = state.tastes, state.tastes.constants
        many_constants = self.has_constants and constants.size > FEW_ALTERNATIVES
        if state.mixture is None and not many_constants:
            return state, acceptance
        if self.mixture_rounds is not None and not on_gpu():
            state, rates = self._repeat_mixture_moves(key_sets, state)
            return state, acceptance | rates

        given = key_exposure, panel, tastes.coefficients, constants
        if panel.sign is None:
            exposure = density.draw_exposure(*given, state.sets)
        else:
            exposure = density.draw_signed_exposures(*given)
        if state.mixture is not None:
            state, rates = self._mixture_moves(key_alternatives, key_sets, state, exposure)
            return state, acceptance | rates
        gaps = prior.constant_gaps(tastes)
        change, acceptance["alternatives"] = move_constants(
            key_alternatives, panel, prior, gaps, exposure, sizes["alternatives"]
        )
        return state._replace(tastes=tastes._replace(constants=constants + change)), acceptance

    def _mixture_moves(
        self, key_alternatives: PRNGKeyArray, key_sets: PRNGKeyArray, state: State, exposure: Array
    ) -> tuple[State, Rates]:
        """Move the constants, the mixture and the sets, given the subjects' coefficients."""
        tastes, mixture, sizes = state.tastes, state.mixture, state.step_sizes
        assert mixture is not None
        assert self.set_prior is not None
        gaps, inside = self.taste_prior.constant_gaps(tastes), mixture.attention_logits.shape[1]
        move = self._move_by_alternative if self.choice_rates is None else self._move_together
        change, mixture, exposure, rates = move(key_alternatives, gaps, mixture, exposure, sizes)
        mixture, set_acceptance = move_sets(
            key_sets,
            self.set_prior,
            mixture,
            exposure[:, :inside],
            self.panel.picks[:, :inside] > 0,
            sizes["weights"],
            self.collapsed_gibbs,
            self.given_non_empty,
        )
        tastes = tastes._replace(constants=tastes.constants + change)
        return state._replace(tastes=tastes, mixture=mixture), rates | set_acceptance

    def _repeat_mixture_moves(self, key: PRNGKeyArray, state: State) -> tuple[State, Rates]:
        """Several rounds of `_mixture_moves`, which share one computation of the odds.

        The acceptance probabilities are those of the last round.
        """
        assert self.mixture_rounds is not None
        panel, first = self.panel, state.tastes
        odds = density.bounded(density.relative_odds(panel, first.coefficients, first.constants))

        def one_round(number: Array | int, state: State) -> tuple[State, Rates]:
            assert state.sets is not None
            key_round = jax.random.fold_in(key, number)
            key_exposure, key_alternatives, key_sets = jax.random.split(key_round, 3)
            changes = state.tastes.constants - first.constants
            exposure = density.redraw_exposure(key_exposure, panel, odds, changes, state.sets)
            return self._mixture_moves(key_alternatives, key_sets, state, exposure)

        no_rates = jax.tree.map(jnp.zeros_like, jax.eval_shape(one_round, 0, state)[1])
        return jax.lax.fori_loop(
            0, self.mixture_rounds, lambda k, last: one_round(k, last[0]), (state, no_rates)
        )

    def _move_by_alternative(
        self, key: PRNGKeyArray, gaps: Array, mixture: Mixture, exposure: Array, sizes: Rates
    ) -> tuple[Array, Mixture, Array, Rates]:
        """Move each constant with its attention. Returns what `_move_together` does."""
        assert self.set_prior is not None
        key_move, key_empties = jax.random.split(key)
        empties, priors = None, (self.taste_prior, self.set_prior)
        if self.given_non_empty:
            clusters = mixture.attention_logits, mixture.labels
            empties = empty_sets.draw_empty_sets(key_empties, *clusters)
        change, logits, rate = move_constants_and_attention(
            key_move, self.panel, *priors, gaps, mixture, exposure, sizes["alternatives"], empties
        )
        mixture = mixture._replace(attention_logits=logits)
        return change, mixture, exposure * jnp.exp(change), {"alternatives": rate}

    def _move_together(
        self, key: PRNGKeyArray, gaps: Array, mixture: Mixture, exposure: Array, sizes: Rates
    ) -> tuple[Array, Mixture, Array, Rates]:
        """Returns the change in the constants, the mixture, the exposure and the acceptance."""
        assert self.set_prior is not None
        assert self.choice_rates is not None
        fixed = self.panel, self.taste_prior, self.set_prior, self.choice_rates
        change, mixture, exposure, rate = move_mixture(
            key, *fixed, gaps, mixture, exposure, sizes["mixture"], self.given_non_empty
        )
        return change, mixture, exposure, {"mixture": rate}

    def _weights(self, mixture: Mixture) -> Float[Array, " cluster"]:
        """The clusters' weights as they are reported, which is before empty sets are left out."""
        log_weights = sticks.log_weights_of(mixture.stick_logits)
        if self.given_non_empty:
            return jax.nn.softmax(log_weights - empty_sets.log_non_empty(mixture.attention_logits))
        return jnp.exp(log_weights)

    def population(self, state: State) -> dict[str, Array]:
        """The quantities in a summary, with terms in the sampler's order."""
        kept, mixture = self.taste_prior.as_written(state.tastes).population(), state.mixture
        if mixture is None:
            return kept
        truncation, inside = mixture.attention_logits.shape
        weights = self._weights(mixture)
        kept["attention"] = weights @ jax.nn.sigmoid(mixture.attention_logits)
        if inside == state.tastes.constants.size:  # with no outside option, a set cannot be empty
            log_empty = jax.nn.log_sigmoid(-mixture.attention_logits).sum(1)
            kept["attention"] /= weights @ -jnp.expm1(log_empty)
        if truncation > 1:
            kept["clusters"] = (mixture.labels == jnp.arange(truncation)[:, None]).any(1).sum()
            kept["concentration"] = mixture.concentration
        return kept

    def details(self, key: PRNGKeyArray, state: State) -> dict[str, Array]:
        """The individual-level draws: coefficients, inclusion probabilities and the mixture."""
        tastes, mixture, random = state.tastes, state.mixture, len(state.tastes.cholesky)
        kept = {"coefficient": self.taste_prior.as_written(tastes).coefficients[:, :random]}
        if mixture is None:
            log_likelihood = density.log_likelihood(
                self._choices, tastes.coefficients, tastes.constants
            )
            return kept | {"log_likelihood": log_likelihood}
        logits = mixture.attention_logits
        inside = logits.shape[1]
        exposure = density.draw_exposure(
            key, self._choices, tastes.coefficients, tastes.constants, mixture.sets
        )
        # Given the exposure, alternatives enter a set independently, so their probabilities
        # describe the set's whole distribution. They are far less noisy than the set itself.
        inclusion = density.inclusion_probability(
            exposure[:, :inside], logits[mixture.labels], self.panel.picks[:, :inside] > 0
        )
        return kept | {
            "inclusion": inclusion.astype(jnp.float32),
            "cluster": mixture.labels.astype(jnp.int16),
            "cluster_weight": self._weights(mixture),
            "cluster_attention": jax.nn.sigmoid(logits).astype(jnp.float32),
        }

    def _retuned(self, states: list[State], memory: float) -> Self:
        """This sampler with the preconditioners of `_move_tastes` fitted to the chains' states."""
        panel, prior, previous = jax.device_get((self.panel, self.taste_prior, self.tuning))
        return dataclasses.replace(self, tuning=tuning.tune(panel, prior, states, previous, memory))

    def adapt(
        self, states: list[State], stats: dict[str, np.ndarray], progress: float
    ) -> tuple[Self, list[State]]:
        """Refit the preconditioners, look for missing clusters, and make room for more."""
        panel, tuned = jax.device_get(self.panel), self._retuned(states, tuning_memory(progress))
        # Early on, the concentration still reflects the random start.
        if self.may_grow and 0.2 < progress < 0.9:
            states = starting.with_more_clusters(states, stats)
        rates = None if self.choice_rates is None else tuning.choice_rates(panel, states)
        rounds = self.mixture_rounds
        # Needless halves die out in time only where a sweep makes `move_mixture` several times.
        repeats_the_move = rounds is not None and rates is not None and not on_gpu()
        if repeats_the_move and HALVING_FROM < progress < HALVING_UNTIL:
            states = [starting.with_large_clusters_halved(state) for state in states]
        if rounds is not None and progress == 1:
            rounds = tuning.rounds_after_warmup(rounds)
        return dataclasses.replace(tuned, choice_rates=rates, mixture_rounds=rounds), states
