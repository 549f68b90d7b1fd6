"""`solve` and `rates`. A problem is checked, planned, scaled, run and scaled back, in that order."""
