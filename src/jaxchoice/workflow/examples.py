"""The example configs, for users who have no checkout."""

from pathlib import Path

from jaxchoice.errors import InputError

PACKAGE = Path(__file__).parents[1]
# A wheel carries them inside the package, and a checkout has them at its top.
HOMES = PACKAGE / "configs", PACKAGE.parents[1] / "configs"


def write_examples(folder: Path, overwrite: bool) -> list[Path]:
    """Copy the example configs into a folder. An edited copy is replaced only with `overwrite`."""
    home = next(home for home in HOMES if home.is_dir())
    copies = {folder / path.name: path.read_bytes() for path in sorted(home.glob("*.toml"))}
    for path, content in copies.items():
        if path.exists() and path.read_bytes() != content and not overwrite:
            raise InputError(f"{path} already exists. Choose another folder, or add --overwrite.")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in copies.items():
        path.write_bytes(content)
    return list(copies)
