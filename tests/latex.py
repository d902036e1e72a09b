"""Compile what a folder of results holds for LaTeX, as a paper would."""

import re
import shutil
import subprocess

import pytest


def _has_latex():
    programs = all(map(shutil.which, ("pdflatex", "bibtex", "kpsewhich", "pdffonts")))
    return (
        programs
        and not subprocess.run(["kpsewhich", "IEEEtran.cls"], stdout=subprocess.DEVNULL).returncode
    )


HAS_LATEX = _has_latex()
needs_latex = pytest.mark.skipif(not HAS_LATEX, reason="needs LaTeX with IEEEtran, and Poppler")


def compiled(root, *folders, document_class="IEEEtran"):
    """The text of a paper with every .tex file and the .bib. It must have no fault of layout."""
    body = []
    for path in (path for folder in folders for path in sorted((root / folder).glob("*.tex"))):
        name = path.relative_to(root).with_suffix("").as_posix()
        if r"\begin{figure" in path.read_text("utf-8"):
            body.append(rf"\input{{{name}}}See \ref{{fig:{name}}}.\clearpage")
        else:
            body.append(rf"\begin{{table}}\caption{{x}}\input{{{name}}}\end{{table}}\clearpage")
    lines = [rf"\documentclass{{{document_class}}}\usepackage{{booktabs,graphicx}}"]
    lines += [r"\begin{document}\nocite{*}", *body, r"\bibliographystyle{IEEEtran}"]
    lines += [rf"\bibliography{{{folders[0]}/mec-gym}}\end{{document}}"]
    (root / "paper.tex").write_text("\n".join(lines))

    def run(*command):
        done = subprocess.run(command, cwd=root, capture_output=True, stdin=subprocess.DEVNULL)
        assert done.returncode == 0, done.stdout[-2000:]
        return done.stdout.decode(errors="replace")

    run("pdflatex", "-halt-on-error", "-draftmode", "paper")
    assert "Warning" not in run("bibtex", "paper")
    log = run("pdflatex", "-halt-on-error", "paper")
    faults = re.findall("Overfull.*|Float too large.*|Reference .* undefined", log)
    assert not faults, faults
    if document_class == "IEEEtran":  # a small LaTeX has only bitmaps for some signs of `article`
        assert "Type 3" not in run("pdffonts", "paper.pdf")
    return run("pdftotext", "-layout", "paper.pdf", "-")
