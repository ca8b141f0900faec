"""From a file, frame or array to checked, padded blocks."""
