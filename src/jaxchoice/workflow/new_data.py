"""How to read another file that is laid out like a fit's data."""

from pathlib import Path
from typing import Any

from jaxchoice.results.fit import Fit
from jaxchoice.workflow.sources import source_for


def data_table_for(fit: Fit, path: Path) -> dict[str, Any]:
    """The fitted data's [data] table. Their `sheet` applies only to their own file."""
    table = fit.source.get("data") or source_for(fit.data, str(path)).table()
    same_file = Path(table.get("path", "")) == path.resolve()
    return {key: value for key, value in table.items() if same_file or key != "sheet"}
