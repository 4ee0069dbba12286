"""Updates of one chain's `State`. Each is a struct, a kernel that takes it, and a function that binds the two."""
