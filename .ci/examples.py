"""Run the code in the README, the manual and the notebooks, or in the files named.

A page's Python blocks run as one program, and then its shell lines that call `jfde`.
"""

import argparse
import os
import re
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbclient
import nbformat

ROOT = Path(__file__).resolve().parents[1]


def run_page(path: Path, folder: str) -> None:
    text = path.read_text()
    program = "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL))
    calls = [["-m", *shlex.split(line)] for line in re.findall(r"^jfde (?:fit|demo).*", text, re.M)]
    environment = os.environ | {"MPLBACKEND": "Agg"}
    for arguments in [["-c", program], *calls]:
        subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True)


def run_notebook(path: Path, folder: str, save: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": folder}}
    nbclient.NotebookClient(
        notebook, timeout=900, record_timing=False, resources=resources
    ).execute()
    if save:
        nbformat.write(notebook, path)


def run(path: Path, save: bool) -> str:
    with tempfile.TemporaryDirectory() as folder:
        if path.suffix == ".md":
            run_page(path, folder)
        else:
            run_notebook(path, folder, save)
    return f"ran {path.name}"


if __name__ == "__main__":
    everything = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, default=sorted(everything))
    parser.add_argument("--save", action="store_true", help="store the notebooks' new outputs")
    options = parser.parse_args()
    with ThreadPoolExecutor(2) as pool:
        for line in pool.map(lambda path: run(path, options.save), options.files):
            print(line, flush=True)
