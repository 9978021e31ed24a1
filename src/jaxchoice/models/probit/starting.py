"""Each chain's first state.

Each chain searches for its own start, since MCMC may never separate two segments that start merged.
"""

import numpy as np
import scipy.special
from jaxtyping import Float

from jaxchoice.models.probit.state import Answers, MixturePrior, State, Tuning
from jaxchoice.models.records import on_host

SEARCHED_SUBJECTS = 600
ITERATIONS = 25
# A logit's coefficients are about this many times a probit's.
LOGIT_SCALE = 1.7


def _utilities(answers: Answers, beta: np.ndarray) -> Float[np.ndarray, "segment item subject"]:
    """Mean utilities, signed so that larger ones explain the answers better."""
    return np.tensordot(beta, answers.x, (1, 2)).mT * answers.signs


def _log_likelihoods(answers: Answers, beta: np.ndarray) -> Float[np.ndarray, "segment subject"]:
    utilities = _utilities(answers, beta)
    return (np.minimum(utilities, 0) - np.log1p(np.exp(-np.abs(utilities)))).sum(1)


def _climb(
    answers: Answers, ridge: np.ndarray, weights: Float[np.ndarray, "segment subject"]
) -> tuple[float, Float[np.ndarray, "segment term"]]:
    """EM for a mixture of independent logits, with one Newton step a round."""
    x = np.reshape(answers.x, (-1, ridge.size)).T
    beta = np.zeros((len(weights), ridge.size), x.dtype)

    def flat(values: np.ndarray) -> np.ndarray:
        return (values.sum(2) if answers.shared else values.mT).reshape(len(beta), -1)

    for _ in range(ITERATIONS if len(beta) > 1 else 10):
        misses = scipy.special.expit(-_utilities(answers, beta))
        pulls = weights[:, None] * answers.signs * misses
        curvatures = flat(np.abs(pulls) * (1 - misses))
        hessians = np.stack([(x * curvature) @ x.T for curvature in curvatures]) + np.diag(ridge)
        step = np.linalg.solve(hessians, (flat(pulls) @ x.T - ridge * beta)[..., None])[..., 0]
        # Newton overshoots where a segment has just gained members that it explains badly.
        reach = np.sqrt(((step @ x) ** 2).mean(1) / (1 + ((beta @ x) ** 2).mean(1)))
        beta += step / np.maximum(reach, 1)[:, None]
        joint = _log_likelihoods(answers, beta) + np.log(weights.mean(1) + 1e-6)[:, None]
        weights = scipy.special.softmax(joint, 0)
    return scipy.special.logsumexp(joint, 0).sum() - (ridge * beta**2).sum() / 2, beta


def search(
    rng: np.random.Generator, answers: Answers, prior: MixturePrior, segments: int, starts: int
) -> Float[np.ndarray, "segment term"]:
    """Approximate coefficients, from the best of several starts on a sample of the subjects."""
    subjects = rng.permutation(answers.signs.shape[1])[:SEARCHED_SUBJECTS]
    x, signs = answers.x if answers.shared else answers.x[subjects], answers.signs[:, subjects]
    # Single precision is twice as fast, and unit columns keep it safe in any units.
    size = np.sqrt(np.mean(x**2, (0, 1))) + 1e-6 / np.sqrt(prior.slab_scale)
    sample = on_host(Answers, *(np.asarray(a, "f4") for a in (x / size, signs)))
    ridge = 0.01 + 0.1 * prior.slab_shape / (prior.slab_scale * size**2)
    climbs = (
        _climb(
            sample, np.asarray(ridge), rng.dirichlet([0.5] * segments, subjects.size).T.astype("f4")
        )
        for _ in range(starts if segments > 1 else 1)
    )
    return max(climbs, key=lambda climb: climb[0])[1] / size / LOGIT_SCALE


def first_state(
    rng: np.random.Generator,
    answers: Answers,
    prior: MixturePrior,
    correlated: bool,
    beta: Float[np.ndarray, "segment term"],
) -> State:
    """A state scattered around some coefficients, more widely than a posterior."""
    (segments, terms), (items, subjects) = beta.shape, answers.signs.shape
    size = np.sqrt(np.mean(answers.x**2, (0, 1)))
    beta = beta * np.exp(rng.uniform(-0.3, 0.3, (segments, 1)))
    beta += rng.normal(0, 0.3 / size / terms**0.5, beta.shape)
    weights = _log_likelihoods(answers, LOGIT_SCALE * beta)
    segment = (weights + rng.gumbel(size=weights.shape)).argmax(0)
    signed = _utilities(answers, beta)[segment, :, np.arange(subjects)].T
    matrices = np.tile(np.eye(items), (segments, 1, 1))
    if correlated:
        normals = rng.normal(size=(segments, items, 2 * items))
        matrices = np.stack([np.corrcoef(segment_normals) for segment_normals in normals])
    tuning = on_host(
        Tuning,
        np.tile(np.diag(items * size**2), (segments, 1, 1)),
        *np.ones((2, segments, items)),
        *np.full((2, segments), 0.1),
    )
    return on_host(
        State,
        answers.signs * np.abs(signed.clip(0) + rng.normal(size=signed.shape)),
        *(segment, beta, np.ones(beta.shape, bool), np.linalg.cholesky(matrices)),
        np.full(segments, -np.log(segments)),
        prior.slab_scale / prior.slab_shape + (beta**2).mean(0),
        *(np.array(1.0), np.array(0.0), tuning),
    )
