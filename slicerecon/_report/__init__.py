"""One self-contained HTML file for a result or a comparison."""
