import numpy as np
import pytest
from scipy import ndimage

from pasd.anomaly import bursts
from pasd.anomaly.split import Split


def found(sparse, ordered):
    zeros = 0 * sparse
    split = Split(
        low_rank=zeros,
        sparse=sparse,
        noise=zeros,
        observed=None,
        level=1,
        exact=False,
        profile=None,
    )
    return bursts.bursts(split, lambda key: sparse[key] != 0, ordered, 1000)


@pytest.fixture
def sparse():
    rng = np.random.default_rng(0)
    return rng.uniform(5, 50, (7, 8, 9)) * (rng.random((7, 8, 9)) < 0.2)


def test_bursts_are_the_connected_sets(sparse, monkeypatch):
    monkeypatch.setattr(bursts, "_TILE", 100)
    labels, count = ndimage.label(sparse)
    events = found(sparse, [0, 1, 2])
    assert len(events) == count
    for event in events:
        members = np.argwhere(labels == labels[event.peak])
        assert (event.first, event.last) == (tuple(members.min(0)), tuple(members.max(0)))
        assert event.entries == len(members)
        assert sparse[event.peak] == sparse[tuple(members.T)].max()
        assert event.score == pytest.approx(np.linalg.norm(sparse[tuple(members.T)]), rel=0.1)
    assert all(event.first[1] == event.last[1] for event in found(sparse, [0, 2]))


def test_of_too_many_outliers_the_largest_are_kept_lazily_too(sparse, monkeypatch):
    lazy = pytest.importorskip("dask.array").from_array(sparse, 4)
    monkeypatch.setattr(bursts, "_MOST", 30)
    events = found(sparse * (sparse >= np.sort(sparse, None)[-30]), [0, 1, 2])
    assert found(sparse, [0, 1, 2]) == found(lazy, [0, 1, 2]) == events
