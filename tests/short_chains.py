"""Running the manual's examples as they are written, but in moments."""

from jaxchoice.engine.options import SamplerOptions

SHORT = {"chains": 2, "warmup": 5, "draws": 8, "target_ess": None, "target_r_hat": None}


def shorten(monkeypatch):
    build = SamplerOptions.__init__
    monkeypatch.setattr(
        SamplerOptions, "__init__", lambda self, **given: build(self, **given | SHORT)
    )
