"""Filling in the pages' templates, which all extend `base.html`."""

import base64
import hashlib
from importlib.resources import files

import jinja2


def resource(name: str) -> str:
    """Read a template, style sheet or script of this package."""
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def render(template: str, /, **values: object) -> bytes:
    """Fill in a page as UTF-8. All values are escaped but `script`, the only one that may run."""
    environment = jinja2.Environment(autoescape=True, loader=jinja2.FunctionLoader(resource))
    environment.filters["sha256"] = _sha256
    page = environment.get_template(template).render(values, style=resource("pages.css"))
    # A file's name may be no valid text.
    return page.encode(errors="replace")


def _sha256(script: str) -> str:
    return base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
