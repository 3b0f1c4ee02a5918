"""What MkDocs needs to build the site from pages that also read as plain Markdown in the repository."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
# Pages that lie beside the manual's folder, and their names in the site.
OUTSIDE = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
_MATH = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files, config):
    def add(name, text):
        files.append(File.generated(config, name, content=text))

    for source, name in OUTSIDE.items():
        add(name, (ROOT / source).read_text().replace("](docs/", "]("))
    add("CITATION.cff", (ROOT / "CITATION.cff").read_text())
    for script in sorted((ROOT / "examples").glob("*.py")):
        add(f"examples/{script.stem}.md", f"# {script.name}\n\n```python\n{script.read_text()}```\n")
    return files


def on_page_markdown(markdown, **_):
    for source, name in OUTSIDE.items():
        markdown = re.sub(rf"\]\((\.\./)?{source}", f"]({name}", markdown)
    return re.sub(r"\]\(\.\./(examples/\w+)\.py", r"](\1.md", markdown)


def on_page_content(content, **_):
    """Equations become MathML, which browsers draw without a script, and so without a network."""

    def mathml(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return _MATH.sub(mathml, content)
