"""Draws the README's pictures by running its code: `python docs/pictures.py`."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]

if __name__ == "__main__":
    text, names = (ROOT / "README.md").read_text(), {}
    for code, path in re.findall(r"```python\n(.*?)```\n\n!\[.*?\]\((.*?)\)", text, re.DOTALL):
        exec(code, names)
        plt.savefig(ROOT / path, dpi=90, bbox_inches="tight")
