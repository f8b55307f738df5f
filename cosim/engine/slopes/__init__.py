"""How a solved day would change with the power injected at some sites. It imports scipy."""
