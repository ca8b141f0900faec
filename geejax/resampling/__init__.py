"""Jackknives and bootstraps: the same fit again, with its clusters counted otherwise."""
