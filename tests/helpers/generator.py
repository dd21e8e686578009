"""The hunt for faults among random problems: those of `linear.py`, `nonlinear.py` and `noisy.py`.

    python tests/helpers/generator.py 5000 --kind nonlinear

It prints each family with its counts, and every problem that was not right with its numbers.
"""

import argparse
import collections
import functools
import time
from multiprocessing import get_context

import jax
import linear
import noisy
import nonlinear
import numpy as np

import jfde

MOST_STEPS_FOR_DERIVATIVE = 5  # times those for the values


def hunt(family, seed, count):
    """How often each outcome came, and the problems that were not right."""
    if isinstance(family, nonlinear.Family):
        verdict = nonlinear.Hunter(family, np.random.default_rng(seed)).verdict
    elif family.noise:
        method = [jfde.IMEX(1), jfde.FAMM(1)][seed % 2]
        verdict = functools.partial(noisy.verdict, method=method, reads_state=seed % 4 > 1)
    else:
        verdict = linear.Hunter(family, np.random.default_rng(seed)).verdict
    found = [verdict(np.random.default_rng([seed, i])) for i in range(count)]
    counts = collections.Counter(outcome for outcome, _ in found)
    if ratios := [facts["ratio"] for _, facts in found if "ratio" in facts]:
        counts["(derivatives)"] = len(ratios)
        counts["(slow derivatives)"] = sum(ratio > MOST_STEPS_FOR_DERIVATIVE for ratio in ratios)
    return counts, [(i, *each) for i, each in enumerate(found) if each[0] != "right"]


def family_of(kind, seed):
    """A family, and how many problems it is worth: some take far longer than others."""
    rng = np.random.default_rng([seed, 1])
    if kind == "nonlinear":
        family = nonlinear.Family.random(rng, is_derivative=seed % 4 == 3)
        return family, 8 if family.field or family.call == "tolerance" else 64
    family = linear.Family.random(rng)
    count = 150 if family.transform in linear.TRANSFORMS[:3] else 50
    return family, count // 10 if family.ring else count


def _shares(kind, seed, problems):
    while problems > 0:
        count = min(problems, family_of(kind, seed)[1])
        yield kind, seed, count
        seed, problems = seed + 1, problems - count


def _hunt_in_a_process(kind, seed, count):
    jax.config.update("jax_enable_x64", True)
    family, start = family_of(kind, seed)[0], time.process_time()
    counts, others = hunt(family, seed, count)
    lines = [f"{seed} {family} {dict(counts)} {time.process_time() - start:.0f} s"]
    for i, outcome, facts in others:
        lines.append(f"  {i} {outcome} {jax.tree.map(lambda x: np.asarray(x).tolist(), facts)}")
    print("\n".join(lines), flush=True)
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Count right, refused and wrong answers.")
    parser.add_argument("problems", type=int)
    parser.add_argument("--kind", choices=["linear", "nonlinear"], default="nonlinear")
    parser.add_argument("--seed", type=int, default=0, help="of the first family")
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    shares = _shares(options.kind, options.seed, options.problems)
    with get_context("spawn").Pool(options.processes, maxtasksperchild=8) as pool:
        hunts = pool.starmap(_hunt_in_a_process, shares, 1)
    print(dict(sum(hunts, collections.Counter())))
