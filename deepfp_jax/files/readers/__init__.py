"""One reader per format. Each gives a `tree.Contents`, and evaluates or unpickles nothing."""
