"""What the benchmarks share: timing, peak memory, and Markdown tables."""

import math
import re
import statistics
import threading
import time
from pathlib import Path

import numpy as np
import psutil


def rse(estimate, truth):
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


def psnr(estimate, truth):
    return float(10 * np.log10(255**2 / max(np.mean((estimate - truth.astype(float)) ** 2), 1e-12)))


def corrupted(clean, share, seed):
    """Scale to [0, 255], then replace a share of the entries by uniform values."""
    clean = np.ascontiguousarray(clean, np.float32)
    clean = (clean - clean.min()) * (255 / np.ptp(clean))
    rng = np.random.default_rng(seed)
    noise = rng.uniform(0, 255, clean.shape).astype(np.float32)
    return clean, np.where(rng.random(clean.shape) < share, noise, clean)


def timed(job, repeats=1):
    """The job's value and its median time."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        value = job()
        seconds.append(time.perf_counter() - start)
    return value, statistics.median(seconds)


def measured(job, size):
    """The job's value, its seconds, and its peak memory in multiples of `size`."""
    status = Path("/proc/self/status")
    if not status.exists():
        return *timed(job), math.nan

    def kilobytes(field):
        return int(re.search(field + r":\s+(\d+)", status.read_text())[1])

    Path("/proc/self/clear_refs").write_text("5")
    before = kilobytes("VmRSS")
    return *timed(job), (kilobytes("VmHWM") - before) * 1024 / size


class Clock:
    """A callback that measures the time between iterations, and stops after `count` of them."""

    def __init__(self, count=None):
        self.count, self.ticks = count, []

    def __call__(self, record):
        self.ticks.append(time.perf_counter())
        return record.iteration == self.count

    @property
    def per_iteration(self):
        return float(np.median(np.diff(self.ticks)))


class PeakMemory(threading.Thread):
    """Samples the resident memory of a process and all its children while in a `with` block."""

    def __init__(self, pid=None):
        super().__init__(daemon=True)
        self.process, self.done = psutil.Process(pid), threading.Event()
        self.before = self.peak = self._resident()

    def run(self):
        while not self.done.wait(0.01):
            self.peak = max(self.peak, self._resident())

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.done.set()
        self.join()

    def _resident(self):
        try:
            return sum(p.memory_info().rss for p in (self.process, *self.process.children(True)))
        except psutil.NoSuchProcess:
            return 0


def table(title, header, rows):
    """Print the rows as they come, and return the whole as Markdown."""
    lines = []

    def add(line):
        lines.append(line)
        print(line, flush=True)

    add(f"\n## {title}\n")
    add(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        add(f"| {' | '.join(f'{c:.3g}' if isinstance(c, float) else str(c) for c in row)} |")
    return "\n".join(lines) + "\n"
