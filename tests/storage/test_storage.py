import io
import json
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssanova
from ssanova.storage.archive import VERSION
from tests.storage.fixture import FOLDER, outputs
from tests.support import fit, mixed_data


@pytest.fixture
def saved(data, tmp_path):
    fit("y ~ s(x) + log(z)", data).save(tmp_path / "model")
    return tmp_path / "model"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in (members | {name: change(members[name])}).items():
            archive.writestr(member, content)


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_every_released_format_opens_whole(version, tmp_path):
    results = ssanova.load(FOLDER / f"version_{version}.ssanova")
    record = json.loads((FOLDER / f"version_{version}.json").read_text())
    for found, expected in zip(outputs(results, record["rows"]), record["outputs"], strict=True):
        assert_allclose(found, expected, rtol=1e-7, atol=1e-12)
    results.report(tmp_path / "report.html")
    assert "s(x):s(when)" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_fresh_process_predicts_summarises_and_plots_identically(cohort_fit, tmp_path):
    code = """
import hashlib, matplotlib, ssanova
matplotlib.use("Agg")
def digest(results):
    found = hashlib.sha256(results.summary().as_text().encode())
    found.update(results.predict(ssanova.datasets.load("beaver_dam_simulated")).to_numpy().tobytes())
    for figure in (results.plot(), results.ratio_curve("chol").plot(), results.plot_surface()):
        figure.canvas.draw()
        found.update(figure.canvas.buffer_rgba())
    return found.hexdigest()
"""
    cohort_fit.save(tmp_path / "model")
    (tmp_path / "pickled").write_bytes(pickle.dumps(cohort_fit))
    code += "import pickle, sys, pathlib\nfolder = pathlib.Path(sys.argv[1])\n"
    code += "print(digest(ssanova.load(folder / 'model')))\n"
    code += "print(digest(pickle.loads((folder / 'pickled').read_bytes())))"
    loaded, pickled = subprocess.check_output(
        [sys.executable, "-c", code, tmp_path], text=True
    ).split()
    assert loaded == pickled


def test_what_needs_rows_asks_for_them(data, tmp_path):
    results = fit("binary ~ s(x) + g", data, "binomial")
    results.save(tmp_path / "model")
    loaded = ssanova.load(tmp_path / "model")
    for call in (
        loaded.predict,
        loaded.plot_diagnostics,
        loaded.plot_criterion,
        lambda: loaded.standardize("x", [0.5]),
    ):
        with pytest.raises(ssanova.SSANOVAError, match="data="):
            call()
    assert_allclose(
        loaded.standardize("x", [0.5], data=data).se,
        results.standardize("x", [0.5], population="fixed").se,
    )
    curves = [
        figure.axes[0].lines[0].get_ydata()
        for figure in (loaded.plot_criterion(data), results.plot_criterion())
    ]
    assert_allclose(*curves)
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "model").read_bytes()


def test_the_file_holds_no_rows(tmp_path):
    data = mixed_data(3001)
    fit("y ~ s(x)*s(z) + w", data).save(tmp_path / "model")
    with zipfile.ZipFile(tmp_path / "model") as archive:
        arrays = [np.load(io.BytesIO(archive.read(name))) for name in archive.namelist()[1:]]
    stored = np.concatenate([array.ravel() for array in arrays])
    assert not np.isin(data["y"], stored).any()
    assert np.isin(data[["x", "z", "w"]], stored).sum(axis=0).max() <= 101  # the percentiles
    with pytest.raises(ssanova.SSANOVAError, match="built on rows"):
        fit("y ~ s(x)*s(z)", data[:60], basis="exact").save(tmp_path / "model")


def test_own_functions_must_be_passed(data, tmp_path):
    def half(x):
        return x / 2

    results = ssanova.SSANOVA("y ~ s(half(x))", data).fit()
    results.save(tmp_path / "model")
    with pytest.raises(ssanova.SSANOVAError, match="functions={'half'"):
        ssanova.load(tmp_path / "model")
    assert_allclose(
        ssanova.load(tmp_path / "model", {"half": half}).predict(data), results.fittedvalues
    )


@pytest.mark.parametrize(
    "source", [b"open(`z`)", b"np.save(`z`)", b"`z`.__class__", b"[`z` for `z` in `z`]"]
)
def test_an_edited_formula_is_never_run(saved, data, source):
    rewrite(saved, "model.json", lambda text: text.replace(b"log(`z`)", source))
    with pytest.raises(ssanova.SSANOVAError):
        ssanova.load(saved).predict(data)


def as_npy(array):
    content = io.BytesIO()
    np.save(content, array)
    return content.getvalue()


@pytest.mark.parametrize(
    ("damage", "text"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-200]), "cut short"),
        (lambda path: path.write_bytes(pickle.dumps([1])), "not a saved ssanova model"),
        (lambda path: zipfile.ZipFile(path, "w").close(), "not a saved ssanova model"),
        (
            lambda path: rewrite(
                path, "model.json", lambda t: t.replace(b'"version": ', b'"version": 9')
            ),
            "Upgrade",
        ),
        (
            lambda path: rewrite(
                path, "model.json", lambda t: t.replace(b'"spline"', b'"os.system"')
            ),
            "damaged",
        ),
        (lambda path: rewrite(path, "arrays/0.npy", lambda _: as_npy(np.array([{}]))), "damaged"),
        (lambda path: rewrite(path, "arrays/0.npy", lambda content: content[:-8]), "damaged"),
        (
            lambda path: rewrite(path, "model.json", lambda _: b" " * 50_000_001),
            "more than any saved model",
        ),
    ],
)
def test_bad_files_are_refused(saved, damage, text):
    damage(saved)
    with pytest.raises(ssanova.SSANOVAError, match=text):
        ssanova.load(saved)


def test_a_failed_save_leaves_the_old_file(saved, data, monkeypatch):
    def full(descriptor):
        raise OSError("no space")

    before = saved.read_bytes()
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="no space"):
        fit("y ~ x", data).save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_every_shortened_array_of_a_file_with_no_checksum_is_refused(tmp_path):
    original = FOLDER / "version_1.ssanova"
    with zipfile.ZipFile(original) as archive:
        arrays = {name: np.load(io.BytesIO(archive.read(name))) for name in archive.namelist()[1:]}
    cuts = [
        (name, np.delete(array, -1, axis))
        for name, array in arrays.items()
        for axis in np.flatnonzero(array.shape)
    ]
    assert len(cuts) > 100
    for name, shorter in cuts:
        (tmp_path / "model").write_bytes(original.read_bytes())
        rewrite(tmp_path / "model", name, lambda _, array=shorter: as_npy(array))
        with pytest.raises(ssanova.SSANOVAError, match="damaged"):
            ssanova.load(tmp_path / "model")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b'"kind": "logit"', b'"kind": "Log"'),
        (b'["a", "b", "c"]', b'["a", "b"]'),
        (b'"term": "s(o)"', b'"term": "s(q)"'),
        (b'"periodic": true, ', b""),
        (b'"method": "reml"', b'"method": "aic"'),
    ],
)
def test_an_edited_name_in_a_file_with_no_checksum_is_refused(old, new, tmp_path):
    (tmp_path / "model").write_bytes((FOLDER / "version_1.ssanova").read_bytes())
    rewrite(tmp_path / "model", "model.json", lambda text: text.replace(old, new))
    with pytest.raises(ssanova.SSANOVAError, match="damaged"):
        ssanova.load(tmp_path / "model")


def test_an_edited_number_is_refused(saved):
    rewrite(saved, "model.json", lambda text: text.replace(b'"width": 0.', b'"width": 1.'))
    with pytest.raises(ssanova.SSANOVAError, match="changed since it was saved"):
        ssanova.load(saved)
