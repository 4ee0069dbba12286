"""Lists of steps, what each list cannot fit, and how `auto` chooses among them."""
