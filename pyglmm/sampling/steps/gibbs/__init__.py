"""Steps that draw one kind of unknown given all the others."""
