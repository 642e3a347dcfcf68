"""What MkDocs needs to make a site of pages that are written to be read in the repository."""

import ast
import html
import os
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import ziamath
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
LINK = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+(?=[^)\s]*\))")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
LANGUAGES = {".py": "python", ".cpp": "cpp", ".hpp": "cpp", ".json": "json"}
SIZE, EM = 20, 17  # formulas are a little larger than the text, whose letters are taller

ziamath.config.svg2 = False  # plain paths, with no ids that formulas would share
ziamath.config.precision = 2


def _address(path: Path) -> str:
    """A file outside docs/ gets a page under repository/."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return f"repository/{path.relative_to(ROOT).as_posix().removesuffix('.md')}.md"


def _targets(page: Path, text: str) -> dict[str, Path]:
    found = {link: (page.parent / link).resolve() for link in LINK.findall(text)}
    return {link: path for link, path in found.items() if path.is_file()}


def _relinked(page: Path, text: str) -> str:
    folder = (DOCS / _address(page)).parent
    links = {
        link: os.path.relpath(DOCS / _address(path), folder) for link, path in _targets(page, text).items()
    }
    return LINK.sub(lambda link: links.get(link[0], link[0]).replace(os.sep, "/"), text)


def _page_of(path: Path) -> str:
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        return _relinked(path, text)
    title, language = path.relative_to(ROOT).as_posix(), LANGUAGES.get(path.suffix, "text")
    return f"---\nsearch: {{exclude: true}}\n---\n# {title}\n\n````{language}\n{text}````\n"


def _reference() -> str:
    module = ast.parse((ROOT / "python/levyfbsde/__init__.py").read_text(encoding="utf-8"))
    listed = next(
        n for n in module.body if isinstance(n, ast.Assign) and ast.unparse(n.targets[0]) == "__all__"
    )
    names = sorted((name for name in ast.literal_eval(listed.value) if name[0] != "_"), key=str.lower)
    opening = (
        "# Docstrings\n\nEvery public name, as `help` shows it. [The API page](api.md) groups them by use."
    )
    return "\n\n".join([opening, *(f"::: levyfbsde.{name}" for name in names)])


def on_files(files: Files, config: Any) -> Files:
    pending, outside = list(DOCS.rglob("*.md")), set()
    while pending:
        page = pending.pop()
        for path in set(_targets(page, page.read_text(encoding="utf-8")).values()) - outside:
            if not path.is_relative_to(DOCS):
                outside.add(path)
                files.append(File.generated(config, _address(path), content=_page_of(path)))
                pending += [path] if path.suffix == ".md" else []
    files.append(File.generated(config, "reference.md", content=_reference()))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    return markdown if page.file.generated_by else _relinked(DOCS / page.file.src_uri, markdown)


def _drawn(found: re.Match[str]) -> str:
    tag, latex = found[1], html.unescape(found[2]).strip()
    svg = ziamath.Latex(latex, size=SIZE, inline=tag == "span").svgxml()
    _, top, width, height = (float(number) / EM for number in svg.attrib["viewBox"].split())
    style = f"width:{width:.2f}em;height:{height:.2f}em;vertical-align:{-top - height:.2f}em"
    svg.attrib.update({"style": style, "role": "img", "aria-label": latex})
    return f'<{tag} class="formula">{ElementTree.tostring(svg, "unicode")}</{tag}>'


def on_page_content(content: str, **_: Any) -> str:
    """Formulas become outlines, which need no script and no font in the reader's browser."""
    return FORMULA.sub(_drawn, content)
