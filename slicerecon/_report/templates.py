"""What all pages share: their templates, and pictures within them."""

import base64
import hashlib
import io
from importlib.resources import files

import jinja2
import numpy as np
from matplotlib.figure import Figure
from PIL import Image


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


def png(figure: Figure) -> str:
    """Encode a chart as a PNG in Base64."""
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=110)
    return base64.b64encode(buffer.getvalue()).decode()


def jpeg(image: np.ndarray, window: tuple[float, float], side: int, allowance: int) -> str:
    """Encode an image as a JPEG in Base64, within `side` pixels and `allowance` characters."""
    grey = np.nan_to_num(np.clip((image.astype(float) - window[0]) / (window[1] - window[0]), 0, 1))
    picture = Image.fromarray((255 * grey + 0.5).astype(np.uint8))
    side = min(side, int(2 * allowance**0.5))
    while True:
        picture.thumbnail((side, side))
        buffer = io.BytesIO()
        picture.save(buffer, "JPEG", quality=90 if allowance > 20_000 else 70, optimize=True)
        text = base64.b64encode(buffer.getvalue()).decode()
        if len(text) <= allowance or side <= 8:
            return text
        side = int(0.8 * min(side, max(picture.size)))
