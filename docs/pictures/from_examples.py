"""Draw a page's pictures by running its examples: python docs/pictures/from_examples.py tutorial"""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

from PIL import Image

HERE = Path(__file__).resolve().parent

for page in sys.argv[1:]:
    examples = re.findall(r"^```python\n(.*?)^```", (HERE.parent / f"{page}.md").read_text(), re.M | re.S)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(examples), {})
        for picture in Path().glob("*.png"):
            Image.open(picture).convert("RGB").quantize(256).save(
                HERE / f"{page}_{picture.name}", optimize=True
            )
