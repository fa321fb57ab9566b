"""Grant-free digital access: one burst on fixed resources, with its pilots inside it."""
