"""What the pages share: their templates, and images as text."""

import base64
import io
from importlib.resources import files

import jinja2
import numpy as np
from PIL import Image


def resource(name: str) -> str:
    """Read a template, style sheet or script of this package."""
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def template(name: str) -> jinja2.Template:
    """Load a page's template, which escapes all that it is given."""
    return jinja2.Environment(autoescape=True, loader=jinja2.FunctionLoader(resource)).from_string(
        resource(name), {"style": resource("pages.css")}
    )


def as_bytes(page: str) -> bytes:
    """Encode a page, even if a file's name on it is no valid text."""
    return page.encode(errors="replace")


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
