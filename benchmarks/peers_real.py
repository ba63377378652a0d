"""Foreground against OpenCV. Run through peers.py."""

from functools import partial

import cv2
import numpy as np
import skimage.data

import pasd
from common import table, timed


def made_clips():
    """A patch crossing a photograph, in steady light and with a sharp-edged light switched on."""
    rng = np.random.default_rng(0)
    frames = np.tile(skimage.data.coffee()[:360:3, :480:3], (120, 1, 1, 1)).astype(float)
    labels = np.zeros(frames.shape[:3], np.uint8)
    for t in range(120):
        frames[t, 45:75, t : t + 30] = skimage.data.astronaut()[200:230, 100:130]
        labels[t, 45:75, t : t + 30] = 255
    lit = frames.copy()
    lit[60:, :, :70] *= 0.6
    for name, clip in (("made, steady light", frames), ("made, sharp shadow", lit)):
        yield name, np.clip(clip + rng.normal(0, 2, clip.shape), 0, 255).astype(np.uint8), labels


def opencv(create, frames):
    """A second pass, after one to learn on, with shadows as moving and a median blur."""
    subtractor = create()
    for frame in frames:
        subtractor.apply(frame)
    return np.array([cv2.medianBlur(subtractor.apply(frame), 3) > 0 for frame in frames])


def f_measure(mask, labels):
    """As changedetection.net scores: 255 is moving, and 85 and 170 are left out."""
    scored = ~np.isin(labels, (85, 170))
    found, moving = mask[scored], labels[scored] == 255
    return 2 * np.sum(found & moving) / (found.sum() + moving.sum())


def video(arguments):
    clips = list(made_clips())
    if arguments.clip:
        saved = np.load(arguments.clip)
        clips.append((arguments.clip.stem, saved["frames"], saved["labels"]))
    tools = {
        "foreground": lambda frames: pasd.foreground(frames).mask,
        "MOG2": partial(opencv, cv2.createBackgroundSubtractorMOG2),
        "KNN": partial(opencv, cv2.createBackgroundSubtractorKNN),
    }

    def rows():
        for name, frames, labels in clips:
            runs = (timed(partial(tool, frames)) for tool in tools.values())
            yield name, *(f"{f_measure(mask, labels):.3f}, {s:.2f} s" for mask, s in runs)

    table("Moving objects, F-measure and time", ["clip", *tools], rows())
