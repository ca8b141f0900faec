"""The only code that compiles, places, chunks, threads or talks to Dask."""
