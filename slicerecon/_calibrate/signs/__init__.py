"""Judging a scan: whether one still object, turned as stated, can explain all of its views.

A still object gives views that change smoothly, that are mirror images half a turn apart, and
whose centre of mass swings like a cosine. What departs from that is left in the residual of every
image. Measuring it directly takes no solve, so a scan is judged before any time is spent on it.

Thresholds with no derivation are empirical. Each trades false alarms on sound scans, which the
benchmark `harm` counts, against missed faults, which `faults` counts.
"""
