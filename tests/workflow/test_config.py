from pathlib import Path

import pytest

import jaxchoice as jc
from jaxchoice.cli import main

ROOT = Path(__file__).parents[2]
CRACKER = ROOT / "configs/cracker.toml"


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("sampler.drawz=5", "[sampler] has no key 'drawz'. Did you mean 'draws'?"),
        ("samplr.draws=5", "no table [samplr]. Did you mean 'sampler'?"),
        ("sampler.method=publishd", "Did you mean 'published'?"),
        ("sampler.draws=many", "[sampler] draws cannot be 'many'"),
        ("sampler.chains=0", "[sampler] chains cannot be 0"),
        ("model.kind=consideration", "Did you mean 'consideration_logit'?"),
        ("model.utilty=price", "Did you mean 'utility'?"),
        ("prior.covariance_dof=9", "Did you mean 'covariance_df'?"),
        ("prior.constant_variance=nan", "[prior] constant_variance cannot be nan"),
        ("data.dataset=craker", "Did you mean 'cracker'?"),
        ("data.subjct=id", "Did you mean 'subject'?"),
        ("data.subject=household", "no column 'household'"),
        ("data.layout=long", "choice belongs to the wide layout"),
        ("data.path=x.csv", "either path or dataset"),
        ("simulate.subjects=5", "either a [data] or a [simulate]"),
        ("model.random.price=1", "sets a part of random"),
        ("draws=5", "section.key=value"),
    ],
)
def test_a_mistake_gets_one_plain_message_and_status_2(override, message, capsys):
    assert main(["check", str(CRACKER), "--set", override]) == 2
    printed = capsys.readouterr()
    assert message in printed.err
    assert printed.err.count("\n") == 1
    assert printed.out == ""


def test_missing_and_malformed_files_and_arguments(tmp_path, capsys):
    (tmp_path / "bad.toml").write_text("[model\n")
    for arguments, message in [
        (["run", tmp_path / "absent.toml"], "Cannot read"),
        (["run", tmp_path / "bad.toml"], "line 1"),
        (["summary", tmp_path], "not a finished run"),
        (["simulate", CRACKER, "--out", tmp_path], "no [simulate] table"),
        (["run", CRACKER, "--ot", "x"], "--ot"),
    ]:
        assert main(list(map(str, arguments))) == 2
        assert message in capsys.readouterr().err


def test_overrides_are_typed_and_may_be_nested():
    overrides = ["sampler.draws=50", "model.random=price + disp", "prior.beta_mean.price=-0.03"]
    config = jc.read_config(CRACKER, overrides)
    assert (config.options.draws, config.model.random) == (50, "price + disp")
    assert config.model.prior.beta_mean == {"price": -0.03}


@pytest.mark.standard
@pytest.mark.parametrize(
    "path",
    sorted([*ROOT.glob("configs/*.toml"), *ROOT.glob("experiments/papers/*/configs/*.toml")]),
    ids=lambda path: path.stem,
)
def test_every_shipped_config_binds_to_its_data(path):
    config = jc.read_config(path)
    try:
        data = config.data()
    except jc.InputError as error:
        if "R package bayesm" not in str(error):
            raise
        pytest.skip("R's bayesm is not installed")
    problem = config.model.bind(data)
    # A saved run binds its resolved model again, which must change nothing.
    assert problem.model.bind(problem.data).describe() == problem.describe()
