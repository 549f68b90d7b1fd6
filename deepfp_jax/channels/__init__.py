"""Where channels come from: scenarios and files."""
