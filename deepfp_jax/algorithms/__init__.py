"""One file per method. Each defines `METHOD`."""
