"""The stored format. The files in checkpoints/ are never written again."""

import os
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import relaxed

import jfde
from jfde import Problem

FOLDER = Path(__file__).parents[1] / "checkpoints"
PLANT = Problem(0.6, 0.0, -1.0, lambda t, y, _: jnp.where(t < 1, 1.0, 0))
MIXED = Problem({"a": 0.5, "b": 1.5}, {"a": [1.0, 2], "b": 1j}, -1.0, dy0=0.0)
DELAYED = jfde.delayed(1.0, 1.0, 1.0, f=lambda t, y, lagged, _: -lagged[0])
FIXTURES = {  # each is a run to t = 1 with a horizon of 10; and its value at t = 2
    "plant": (PLANT, {}, [0.112743474270]),
    "mixed": (
        MIXED,
        {"rtol": 1e-4, "method": jfde.Radau(check=False)},
        [*relaxed(2.0, 0.5, -1.0) * np.array([1, 2]), 1j * relaxed(2.0, 1.5, -1.0)],
    ),
    "delayed": (DELAYED, {"rtol": 1e-9}, [-0.5]),
}


def at_one(name):
    problem, options, _ = FIXTURES[name]
    return jfde.solve(problem, 1.0, resume=jfde.start(problem, 10.0, **options)).checkpoint


@pytest.mark.parametrize("name", FIXTURES)
def test_version_1_opens_whatever_modes_are_chosen_now(name, monkeypatch):
    monkeypatch.delattr("jfde.radau.discretisation._preset")
    monkeypatch.setattr("jfde.radau.solver.Discretisation", None)
    problem, options, exact = FIXTURES[name]
    point = jfde.load(FOLDER / f"{name}-v1.npz", problem)
    found = jfde.solve(problem, 2.0, resume=point).checkpoint.y
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(found)), exact, options.get("rtol", 1e-6))


def test_a_file_holds_the_whole_checkpoint_and_no_pickle(tmp_path):
    one = at_one("plant")
    for point in (one, jax.tree.map(lambda x: jnp.stack([x, x]), one)):
        point.save(tmp_path / "run")
        assert os.listdir(tmp_path) == ["run"]
        again = jfde.load(tmp_path / "run", PLANT)
        jax.tree.map(lambda *both: np.testing.assert_array_equal(*both, strict=True), again, point)
    with np.load(tmp_path / "run", allow_pickle=False) as arrays:
        manual = (Path(__file__).parents[2] / "docs" / "continuing.md").read_text()
        assert arrays["version"] == 1 and all(arrays[name].size for name in arrays)
    assert all(f"`{name}`" in manual for name in np.load(FOLDER / "delayed-v1.npz"))


def test_a_write_that_is_cut_short_keeps_the_last_file(tmp_path, monkeypatch):
    path, point = tmp_path / "run.npz", jfde.load(FOLDER / "plant-v1.npz", PLANT)
    point.save(path)

    def killed(stream, **arrays):
        stream.write(b"PK")
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "savez_compressed", killed)
    with pytest.raises(KeyboardInterrupt):
        point.save(path)
    assert jfde.load(path, PLANT).t == 1 and os.listdir(tmp_path) == ["run.npz"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"version": 2}, "newer jfde"),
        ({"format": "other"}, "not a jfde checkpoint"),
        ({"version": None}, "not a jfde checkpoint"),
        ({"u": np.array([print], object)}, "not a jfde checkpoint"),
        ({"amplitudes": None}, "lacks the field 'amplitudes'"),
        ({"amplitudes": np.ones((2, 1, 7))}, "do not fit together"),
        ({"horizon": 20.0, "rates": np.ones((2, 162))}, "damaged"),
        ({"stages": 0}, "damaged.*stages"),
        ({"t": -1.0}, "damaged.*between t0 and the horizon"),
        ({"u": np.full((2, 1), np.nan)}, "damaged.*u is not finite"),
        ({"rtol": np.inf}, "damaged.*rtol is not finite"),
        ({"first_step": np.ones(3)}, "damaged.*do not fit together"),
        ({"leaves": [": (2,) real"]}, "does not match the problem"),
    ],
)
def test_a_bad_file_says_what_is_wrong(tmp_path, changes, words):
    arrays = dict(np.load(FOLDER / "plant-v1.npz")) | changes
    np.savez(tmp_path / "bad.npz", **{name: x for name, x in arrays.items() if x is not None})
    with pytest.raises(ValueError, match=words):
        jfde.load(tmp_path / "bad.npz", PLANT)


def test_no_room_is_made_for_what_a_file_only_claims_to_hold(tmp_path):
    with zipfile.ZipFile(FOLDER / "plant-v1.npz") as good:
        members = {name: good.read(name) for name in good.namelist()}
    members["u.npy"] = members["u.npy"].replace(b"(2, 1), }" + 12 * b" ", b"(2, 1000000000000), }")
    with zipfile.ZipFile(tmp_path / "bad.npz", "w") as bad:
        for name, member in members.items():
            bad.writestr(name, member)
    with pytest.raises(ValueError, match="damaged"):
        jfde.load(tmp_path / "bad.npz", PLANT)
    with pytest.raises(ValueError, match="larger max_bytes"):
        jfde.load(FOLDER / "delayed-v1.npz", DELAYED, max_bytes=1e5)


def test_property_no_cut_or_flipped_byte_changes_a_checkpoint(tmp_path):
    whole, path = (FOLDER / "plant-v1.npz").read_bytes(), tmp_path / "bad.npz"
    right = jfde.load(FOLDER / "plant-v1.npz", PLANT)
    for place in [0, 2, *np.random.default_rng(0).integers(len(whole), size=60)]:
        path.write_bytes(whole[:place])
        with pytest.raises(ValueError, match="cut short"):
            jfde.load(path, PLANT)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            jax.tree.map(np.testing.assert_array_equal, jfde.load(path, PLANT), right)
        except ValueError as error:
            assert "damaged" in str(error) or "not a jfde checkpoint" in str(error)
    path.write_text("t,y\n0,1\n")
    with pytest.raises(ValueError, match="not a jfde checkpoint"):
        jfde.load(path, PLANT)
