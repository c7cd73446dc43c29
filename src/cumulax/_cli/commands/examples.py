"""List the example configs, or copy them into a folder."""

import argparse
from pathlib import Path

from ..._common.files import atomic_write


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, nargs="?", metavar="FOLDER", help="where to copy them")


def run(options: argparse.Namespace) -> None:
    sources = sorted(_folder().glob("*.toml"))
    if options.folder is None:
        width = max(len(source.name) for source in sources)
        for source in sources:
            title = source.read_text("utf-8").partition("\n")[0].lstrip("# ")
            print(f"{source.name:{width}}  {title}")
        print("\n`cumulax examples FOLDER` copies them.")
        return
    options.folder.mkdir(parents=True, exist_ok=True)
    for source in sources:
        target = options.folder / source.name
        if not target.exists():
            with atomic_write(target) as draft:
                draft.write_bytes(source.read_bytes())
        edited = target.read_bytes() != source.read_bytes()
        print(f"{target} (yours differs, and was kept)" if edited else target)


def _folder() -> Path:
    """A wheel has the configs inside the package, and a checkout has them beside `src`."""
    package = Path(__file__).resolve().parents[2]
    return package / "configs" if (package / "configs").is_dir() else package.parents[1] / "configs"
