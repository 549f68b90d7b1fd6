"""Runs a function of one problem over many: chunks, devices, memory and compiled programs."""
