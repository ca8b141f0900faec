"""Tables, arrays and draws as named columns, and those as padded blocks."""
