"""Pickles with their large arrays apart."""

import numpy as np

from pasd.blocks.parcels import Parcel


def test_arrays_come_out_whole_aligned_and_apart_from_the_senders():
    large = np.random.default_rng(0).normal(size=(200, 300))
    sent = {"C": large, "F": large.T, "strided": large[::2], "small": large[0], "none": large[:0]}
    parcel = Parcel.of(sent)
    assert [len(frame) for frame in parcel.frames[1:]] == [large.nbytes] * 2

    shifted = [np.frombuffer(b"x" + frame.tobytes(), np.uint8)[1:] for frame in parcel.frames]
    for received in parcel.opened(), Parcel(shifted).opened():
        for name, array in received.items():
            np.testing.assert_array_equal(array, sent[name])
            assert array.flags.behaved
            assert not np.shares_memory(array, large)
