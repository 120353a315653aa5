"""The study that users bring: their own two-parameter family, under censoring, with intervals.

| module | job |
|---|---|
| `plan` | the truths, priors, losses and cells, as plain numbers |
| `ours` | the study as a user of the package writes it |
| `peer`, `formulas`, `quantiles` | the study in NumPy alone |
| `reference` | exact answers for one data set |
| `comparison` | the workload that sets them side by side |

`ours` and `peer` each run as a program, for the cold start. The peer never imports JAX.
"""
