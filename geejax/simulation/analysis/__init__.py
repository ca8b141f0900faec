"""How a study's data are analysed, and the true values of what is estimated."""
