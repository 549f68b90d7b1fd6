"""The strategy of the default method: what runs before, beside and after its layers."""
