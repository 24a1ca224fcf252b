"""Judging a scan: whether one still object, turned as stated, can explain all of its views."""
