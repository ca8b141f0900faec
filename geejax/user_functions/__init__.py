"""Users' own functions: holding them fixed, noticing a change, and running them safely."""
