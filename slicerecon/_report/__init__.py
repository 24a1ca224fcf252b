"""Self-contained HTML pages: a result's report, a folder's overview and a scan's preview."""
