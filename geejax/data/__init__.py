"""Files, frames, formulas and times, read for what they mean."""
