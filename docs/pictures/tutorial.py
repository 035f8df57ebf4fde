"""Draw the tutorial's pictures by running its examples: python docs/pictures/tutorial.py"""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent

examples = re.findall(r"^```python\n(.*?)^```", (HERE.parent / "tutorial.md").read_text(), re.M | re.S)
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    exec("\n".join(examples), {})
    for picture in Path().glob("*.png"):
        shutil.copy(picture, HERE / f"tutorial_{picture.name}")
