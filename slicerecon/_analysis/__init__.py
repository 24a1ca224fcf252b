"""What results say: their diagnostics, outliers, ranking and summary."""
