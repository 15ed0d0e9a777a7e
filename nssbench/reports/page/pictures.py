"""What the page needs to know of a figure's PNG file, whose metadata hold its caption."""

from pathlib import Path
from typing import NamedTuple

from PIL import Image


class Picture(NamedTuple):
    """A figure's width in inches, its width over its height without the caption, and that caption."""

    inches: float
    shape: float
    caption: str


def picture_of(path: Path) -> Picture:
    """Reads a figure's header. One that an earlier release drew keeps its caption in the picture."""
    try:
        with Image.open(path) as image:
            info, (width, height) = image.info, image.size
    except OSError:
        # The browser shows the picture as broken, which is no reason to lose the page.
        return Picture(7.0, 2.0, "")
    dots = info.get("dpi", (200,))[0]
    height -= round(float(info.get("Caption inches", 0)) * dots)
    return Picture(width / dots, width / height, info.get("Description", ""))
