"""The examples in the README and docs run and print what they say, and the reference is whole."""

import inspect
import re
import warnings
from pathlib import Path

import api_reference
import pytest

import jaxqp

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def text(page):
    return page.read_text(encoding="utf-8")


def by_name(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@by_name([page for page in PAGES if "```python" in text(page)])
def test_examples(page, capsys, monkeypatch, tmp_path):
    code = "\n".join(re.findall(r"```python\n(.*?)```", text(page), re.DOTALL))
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxqp.SolverWarning)
        exec(compile(code, page.name, "exec"), {"__name__": __name__})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)


@by_name(PAGES)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)$", text(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings]


def test_the_reference_has_every_public_name_with_its_signature():
    public = {name: getattr(jaxqp, name) for name in jaxqp.__all__}
    for module in ("examples", "plot"):
        owner = public.pop(module)
        public |= {f"{module}.{name}": getattr(owner, name) for name in owner.__all__}
    public |= {"cvxpy.Solver": jaxqp.cvxpy.Solver, "dimod.Sampler": jaxqp.dimod.Sampler}
    public |= {f"BoxQP.{name}": getattr(jaxqp.BoxQP, name) for name in vars(jaxqp.BoxQP) if "from_" in name}
    reference = text(ROOT / "docs" / "api.md")
    for name, item in public.items():
        if name in ("Solution", "Status", "SolverWarning"):
            assert f"### {name}\n" in reference
        else:
            plain = [p.replace(annotation=p.empty) for p in inspect.signature(item).parameters.values()]
            assert f"`{name}{inspect.Signature(plain)}`" in reference


def test_the_reference_is_that_of_the_docstrings():
    assert text(api_reference.PAGE) == api_reference.reference(), "run `make docs`"
