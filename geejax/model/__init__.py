"""What is estimated: links, families and correlation structures, as immutable values."""
