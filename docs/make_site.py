"""Build the README, the manual and the notebooks into site/, with Sphinx and no network. A broken link fails it."""

import pathlib
import shutil
import sys
import tempfile

from sphinx.cmd.build import build_main

ROOT = pathlib.Path(__file__).parents[1]
SECTIONS = {
    "Manual": [
        f"docs/{page}" for page in ("recipes", "response", "routes", "api", "limits", "performance", "architecture")
    ]
    + ["CHANGELOG"],
    "Notebooks": [f"notebooks/{notebook.stem}" for notebook in sorted(ROOT.glob("notebooks/*.ipynb"))],
}


def gather(source: pathlib.Path) -> None:
    """The pages in the repository's layout, so that their links hold. Only the front page gains Sphinx's markup."""
    for folder in ("docs", "notebooks", "examples"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    shutil.copy(ROOT / "CHANGELOG.md", source)
    menus = [
        "\n".join(["```{toctree}", ":hidden:", f":caption: {title}", *pages, "```"])
        for title, pages in SECTIONS.items()
    ]
    (source / "index.md").write_text("\n\n".join([(ROOT / "README.md").read_text("utf-8"), *menus]), "utf-8")


def main() -> int:
    # Notebook outputs are unpacked beside the output folder, so that lies in the scratch folder too.
    with tempfile.TemporaryDirectory() as scratch:
        source, built = pathlib.Path(scratch, "source"), pathlib.Path(scratch, "built")
        gather(source)
        strict = ["--quiet", "--nitpicky", "--fail-on-warning"]
        status = build_main(
            [*strict, "--conf-dir", str(ROOT / "docs"), "--doctree-dir", f"{scratch}/trees", str(source), str(built)]
        )
        if status == 0:
            shutil.rmtree(ROOT / "site", ignore_errors=True)
            shutil.copytree(built, ROOT / "site")
        return status


if __name__ == "__main__":
    sys.exit(main())
