"""The mathematics of one problem at power = noise = 1, from which the methods are built."""
