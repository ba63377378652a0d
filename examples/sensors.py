"""Fill the gaps in a table of readings and rank its days: python examples/sensors.py [TABLE]

With no table, this makes one: 12 stations, 28 days and 24 hours, with a fault on one day.
"""

import sys

import numpy as np
import pandas as pd

import pasd

if len(sys.argv) == 1:
    rng = np.random.default_rng(0)
    levels = [f"station {k}" for k in range(12)], pd.date_range("2024-03-01", periods=28), range(24)
    table = pd.MultiIndex.from_product(levels, names=["station", "day", "hour"]).to_frame(
        index=False
    )
    busy = np.repeat(rng.uniform(50, 200, 12), 28 * 24) * np.where(
        table.day.dt.day_of_week < 5, 1, 0.6
    )
    table["count"] = rng.normal(busy * (1.2 - np.cos(table.hour * np.pi / 12)), 4).round()
    table.loc[(table.day == "2024-03-13") & (rng.random(len(table)) < 0.3), "count"] = 0
    table.sample(frac=0.9, random_state=0).to_csv("readings.csv", index=False)

readings = pasd.read(sys.argv[1] if len(sys.argv) > 1 else "readings.csv")
result = pasd.decompose(readings.array)
pasd.write("expected.csv", result.low_rank, like=readings)
scores = result.scores(1)
for day in np.argsort(-scores)[:3]:
    print(f"{readings.axes[1]} {readings.labels[1][day]}: {scores[day]:.1f}")
