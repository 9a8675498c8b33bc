"""A mixed model of related rows, which gives each row the centre of its prior from the others."""
