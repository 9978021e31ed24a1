"""A model from outside the package may call its variables what it likes."""

import importlib.util
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest
import xarray as xr
from families import TINY
from toy import Toy, ToyProblem, toy_data

import jaxchoice as jc
from jaxchoice import extend
from jaxchoice.models.blp.labelling import DIMENSIONS as BLP
from jaxchoice.models.clustered.problem import DIMENSIONS as CLUSTERED
from jaxchoice.models.conjoint.problem.shared import DIMENSIONS as CONJOINT
from jaxchoice.models.logit.problem import DIMENSIONS as LOGIT
from jaxchoice.models.probit.problem import DIMENSIONS as PROBIT
from jaxchoice.models.registry import own_results

pytestmark = [pytest.mark.standard, pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning")]
NAMES = sorted(BLP | CLUSTERED | CONJOINT | LOGIT | PROBIT)


@dataclass
class BorrowingProblem(ToyProblem):
    """One variable, in the posterior or in the subject draws, takes all the families' names."""

    def label(self, draws):
        labelled = super().label(draws)
        if self.model.note not in labelled:
            return labelled
        return xr.Dataset(dict.fromkeys(NAMES, labelled[self.model.note]))


@extend.register
class Borrowing(Toy):
    kind: ClassVar[str] = "borrowing"

    def bind(self, data):
        return BorrowingProblem(self, data)


@pytest.mark.parametrize("variable", ["x", "bulk"])
def test_the_families_names_mean_nothing_in_another_model(variable, tmp_path):
    jc.sample(Borrowing(note=variable), toy_data(), draws=20, out=tmp_path, progress=False)
    fit = jc.load(tmp_path)
    assert {"sd", "membership"} <= {*fit.posterior, *fit.subject_draws}
    assert list(fit.figures()) == ["trace"]
    assert "could not be drawn" not in (tmp_path / "report.html").read_text()
    for name in own_results():
        if hasattr(jc.Fit, name):
            with pytest.raises(jc.InputError, match=f"'borrowing' has no `{name}`. For that, fit"):
                getattr(fit, name)()


class Checked(extend.FamilyResults):
    def spread(self):
        return float(self.fit.posterior["x"].std())

    def figures(self):
        return {"mine": self.fit.plot_trace()}

    def criteria(self, seed):
        return {"spread": extend.Criterion(self.spread(), lower_is_better=True)}

    def check_after_sampling(self):
        return extend.Findings({"spread": self.spread()}, ["Look at the spread."])

    def passed_checks(self):
        return [f"The spread is {self.fit.record['spread']:.2f}."]


@extend.register
class WithResults(Toy):
    kind: ClassVar[str] = "with_results"
    results_class: ClassVar = Checked


def test_a_models_own_results_reach_its_fit_through_the_hooks(tmp_path):
    fits = [jc.sample(WithResults(), toy_data(), seed=seed, progress=False) for seed in (1, 2)]
    fits[0].save(tmp_path)
    fit, spreads = jc.load(tmp_path), np.array([own.spread() for own in fits])
    assert fit.spread() == pytest.approx(1, abs=0.1)
    assert "spread" in dir(fit)
    assert "segments" not in dir(fit)
    assert list(fit.figures()) == ["trace", "mine"]
    assert fit.warnings[0] == "Look at the spread."
    assert f"The spread is {spreads[0]:.2f}." in repr(fit)
    table = jc.compare(fits).table.loc["spread"]
    np.testing.assert_allclose(table["difference"], spreads - spreads.min())
    with pytest.raises(AttributeError, match="no attribute 'spred'"):
        fit.spred()


def test_every_family_has_the_same_files():
    families = {type(model).__module__.rpartition(".")[0] for model, _ in TINY.values()}
    files = "model priors problem density target sampler published moves predict simulate results"
    wanted = [f"{family}.{name}" for family in families for name in [*files.split(), "plots"]]
    assert len(families) == 5
    assert [name for name in wanted if not importlib.util.find_spec(name)] == []
