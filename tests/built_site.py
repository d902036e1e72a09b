"""Check the site that `make docs` has built. `make test-docs` runs this."""

import inspect
import json
import pkgutil
import re

import numpy as np
import pytest
from sphinx.search.en import SearchEnglish
from sphinx.util.inventory import InventoryFile
from test_docs import PAGES, ROOT
from test_layout import RELEASED

import mec_gym

SITE = ROOT / "docs/_build/html"


def public_names():
    """Those in an `__all__`, and those that a release has named."""
    found = pkgutil.walk_packages(mec_gym.__path__, "mec_gym.")
    for module in ["mec_gym", *(each.name for each in found)]:
        exported = getattr(pkgutil.resolve_name(module), "__all__", [])
        yield from (f"{module}.{name}" for name in exported)
    yield from (f"{module}.{name}" for module in RELEASED for name in RELEASED[module].split())


def test_the_reference_has_every_public_name_with_its_methods():
    inventory = InventoryFile.loads((SITE / "objects.inv").read_bytes(), uri="").data
    entries = {name for kind in inventory if kind.startswith("py:") for name in inventory[kind]}
    paths = {}  # an object may be exported from several modules, and one entry is enough
    for name in public_names():
        paths.setdefault((id(pkgutil.resolve_name(name)), name.split(".")[-1]), set()).add(name)
    assert len(paths) > 100
    for same in paths.values():
        assert same & entries, same
        cls = pkgutil.resolve_name(min(same))
        if inspect.isclass(cls) and min(same).endswith(cls.__name__):  # an alias is only a link
            for method, function in vars(cls).items():
                inherited = any(hasattr(base, method) for base in cls.__bases__)
                if inspect.isfunction(function) and not method.startswith("_") and not inherited:
                    assert {f"{name}.{method}" for name in same} & entries


def test_no_sentence_is_taken_for_a_type():
    """Napoleon reads what stands before a colon in a property's or a result's text as its type."""
    for page in SITE.glob("api/*.html"):
        assert not re.search(">(Return type|Type)<", page.read_text(encoding="utf-8")), page


def test_no_page_loads_anything_from_the_network():
    pages = list(SITE.rglob("*.html"))
    assert len(pages) > len(PAGES)
    for page in pages:
        html = page.read_text(encoding="utf-8")
        assert re.findall(r'<(?:script|link|img)[^>]*="(?:https?:)?//[^>]*>', html) == [], page


def test_equations_have_their_renderer():
    html = (SITE / "model.html").read_text(encoding="utf-8")
    assert '<div class="math ' in html and '<span class="math ' in html
    assert (SITE / re.search(r'src="([^"?]*mathjax[^"?]*)', html)[1]).is_file()


@pytest.mark.parametrize(
    "phrase",
    [
        *("latency", "DRL", "DDPG", "CSI", "CDF", "heuristic"),
        *("task offloading", "binary offloading", "optimality gap", "contextual bandit"),
    ],
)
def test_the_search_finds_the_terms_of_the_field(phrase):
    """Sphinx's search lists the pages that have every word of a phrase."""
    text = (SITE / "searchindex.js").read_text("utf-8")
    index = json.loads(text[text.index("{") : text.rindex("}") + 1])
    found = set(range(len(index["docnames"])))
    for stem in map(SearchEnglish({}).stem, phrase.split()):
        pages = [index[kind].get(stem, []) for kind in ("terms", "titleterms")]
        found &= set(np.hstack(pages).astype(int))
    texts = [(SITE / f"{index['docnames'][page]}.html").read_text("utf-8") for page in found]
    assert any(phrase.lower() in text.lower() for text in texts)
