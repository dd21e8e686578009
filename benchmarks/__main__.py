"""Run the benchmarks, print their tables and write them to benchmarks/results/."""

import argparse

import jax

from benchmarks import (
    adaptive,
    comparison,
    engines,
    error_bars,
    first_calls,
    fitting,
    footprint,
    large,
    noise,
    pieces,
    speed,
)
from benchmarks.harness import RESULTS

SECTIONS = {
    "peers": comparison.tables,
    "first": first_calls.tables,
    "adaptive": adaptive.tables,
    "speed": speed.tables,
    "engines": engines.tables,
    "footprint": footprint.tables,
    "large": large.tables,
    "million": large.million,
    "pieces": pieces.tables,
    "noise": noise.tables,
    "fit": fitting.tables,
    "errors": error_bars.tables,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--only", nargs="+", choices=list(SECTIONS), default=list(SECTIONS))
jax.config.update("jax_enable_x64", True)
RESULTS.mkdir(exist_ok=True)
for name in parser.parse_args().only:
    text = "\n\n".join(SECTIONS[name]()) + "\n"
    print(text, flush=True)
    (RESULTS / f"{name}.md").write_text(text)
