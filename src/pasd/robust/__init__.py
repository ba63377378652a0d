"""The robust statistics that the models share, each once.

| Module | Holds |
|---|---|
| `mixture` | Student's t, its IRLS weight, and the odds on a gross error |
| `error_law` | That mixture, learned for each of several groups |
| `scale` | Estimates of the noise's deviation |
| `rank` | Which singular values stand out from noise |
| `ranges` | How far real values reach among garbage, and on what grid they lie |
| `sampling` | Which entries to look at |
| `conformal` | Intervals from held-out errors |
"""
