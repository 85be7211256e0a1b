"""Saved sheaves: round trips, every released format, and files that must be refused."""

import os
import zipfile
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import sheaftorch as st
from tests.oracle import Dense, random_sheaf

FIXTURES = Path(__file__).parents[1] / "fixtures"
NOTHING = torch.zeros(2, 0, dtype=torch.int64)
SHEAVES = {
    "equal": lambda: random_sheaf(metrics="weights").to(torch.float32),
    "ragged": lambda: random_sheaf(ragged=True, metrics="dense"),
    "batch": lambda: st.Sheaf.from_list([random_sheaf(), random_sheaf(dim=2).subgraph([])]),
    "no edges": lambda: st.Sheaf.from_graph(NOTHING, num_nodes=2, stalk_dim=3),
    "empty": lambda: st.Sheaf.from_graph(NOTHING),
}


@pytest.fixture
def saved(tmp_path):
    SHEAVES["ragged"]().save(tmp_path / "sheaf.pt")
    return tmp_path / "sheaf.pt"


@pytest.mark.parametrize("name", SHEAVES)
def test_round_trip(tmp_path, name):
    sheaf = SHEAVES[name]()
    sheaf.save(str(tmp_path / "sheaf.pt"))
    loaded = st.Sheaf.load(tmp_path / "sheaf.pt")
    assert (loaded.num_graphs, loaded.dtype) == (sheaf.num_graphs, sheaf.dtype)
    for field in "edge_index", "node_stalk_dims", "node_metric", "edge_metric", "batch":
        assert_close(getattr(loaded, field), getattr(sheaf, field), rtol=0, atol=0)
    assert torch.equal(Dense(loaded).B, Dense(sheaf).B)


def test_format_1_still_opens():
    sheaf = st.Sheaf.load(FIXTURES / "sheaf-format-1.pt")
    assert sheaf.edge_index.tolist() == [[0, 1], [1, 2]] and sheaf.batch.tolist() == [0, 0, 0, 1]
    assert [[m.tolist() for m in pair] for pair in sheaf.maps] == [
        [[[1, 2]], [[3]]],
        [[[4], [5]], [[6, 7], [8, 9]]],
    ]
    assert [g.tolist() for g in sheaf.node_metric] == [
        [[2, 1], [1, 2]],
        [[3]],
        [[1, 0], [0, 4]],
        [[5]],
    ]
    assert sheaf.edge_metric.tolist() == [0.5, 2]
    polynomial = st.Polynomial.load(FIXTURES / "polynomial-format-1.pt")
    assert polynomial.response([0.0, 2.0, 4.0]).tolist() == [2, -2, 6]


EDITS = {
    "format version 2.*upgrade": lambda file: file.update(version=2),
    "holds a Polynomial": lambda file: file.update(kind="Polynomial"),
    "not a sheaftorch file": lambda file: file.pop("format"),
    "no field 'maps'": lambda file: file["fields"].pop("maps"),
    "out of range": lambda file: file["fields"]["edge_index"].fill_(10**12),
    "NaN": lambda file: file["fields"]["maps"].fill_(torch.nan),
    "not positive definite": lambda file: file["fields"]["node_metric"]["matrices"].neg_(),
    "stalk sizes call for": lambda file: file["fields"]["node_stalk_dims"].fill_(2**31 - 1),
    "without holding it": lambda file: file["fields"].update(maps=torch.ones(1).expand(10**13)),
    "invalid Sheaf": lambda file: file["fields"].update(maps="none"),
}


@pytest.mark.parametrize("message", EDITS)
def test_invalid_content_is_refused(saved, message):
    content = torch.load(saved)
    EDITS[message](content)
    torch.save(content, saved)
    with pytest.raises(ValueError, match=message):
        st.Sheaf.load(saved)


@pytest.mark.parametrize("basis", ["monomial", "chebyshev"])
def test_round_trip_of_a_polynomial(tmp_path, basis):
    coefficients = torch.randn(9, 2, requires_grad=True)[::2]
    st.Polynomial(coefficients, basis=basis, lambda_max=3.5).save(tmp_path / "filter.pt")
    loaded = st.Polynomial.load(tmp_path / "filter.pt")
    assert (loaded.basis, loaded.lambda_max) == (basis, 3.5)
    assert_close(loaded.coefficients, coefficients, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("kind", "name"),
    [(st.Polynomial, "polynomial-format-1.pt"), (st.Representation, "representation_lift_v1.pt")],
)
def test_the_other_kinds_refuse_bad_files_too(saved, kind, name):
    with pytest.raises(ValueError, match=f"holds a Sheaf, not a {kind.__name__}"):
        kind.load(saved)
    saved.write_bytes((FIXTURES / name).read_bytes()[:-30])
    with pytest.raises(ValueError, match="truncated or damaged"):
        kind.load(saved)
    torch.save(torch.load(FIXTURES / name) | {"version": 2}, saved)
    with pytest.raises(ValueError, match="upgrade"):
        kind.load(saved)


def test_a_save_keeps_a_files_permissions_and_replaces_no_folder(saved):
    saved.chmod(0o600)
    before = saved.stat().st_mode
    random_sheaf().save(saved)
    assert saved.stat().st_mode == before
    with pytest.raises(IsADirectoryError, match="it is a folder"):
        random_sheaf().save(saved.parent)


def test_damaged_and_foreign_files_are_refused(saved):
    whole = saved.read_bytes()
    maps = SHEAVES["ragged"]().map_blocks.values.numpy().tobytes()
    for content in b"", whole[: len(whole) // 2], b"a,b\n1,2\n", whole.replace(maps[:8], bytes(8)):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            st.Sheaf.load(saved)
    with zipfile.ZipFile(saved, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("archive/data/0", bytes(10**6))
    with pytest.raises(ValueError, match="truncated or damaged"):
        st.Sheaf.load(saved)


def test_no_code_in_a_file_runs(saved):
    marker = saved.with_name("ran")

    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(marker),)

    torch.save(MakesFolder(), saved)
    with pytest.raises(ValueError, match="not a sheaftorch file"):
        st.Sheaf.load(saved)
    assert not marker.exists()


def test_an_interrupted_save_keeps_the_old_file(saved, monkeypatch):
    def interrupted(content, file):
        file.write(b"half")
        raise KeyboardInterrupt

    before = saved.read_bytes()
    monkeypatch.setattr(torch, "save", interrupted)
    with pytest.raises(KeyboardInterrupt):
        random_sheaf().save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]
