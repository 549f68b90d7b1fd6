"""Arrays, units and masks as users type them."""
