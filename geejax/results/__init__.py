"""What users hold: fits, batches, tables and plots."""
