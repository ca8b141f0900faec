"""Figures of fits, studies and schedules."""
